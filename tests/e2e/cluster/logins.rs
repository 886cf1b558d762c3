//! Ways of logging in to Kafka that cannot work are refused by name, before Kafka is called.

use crate::support::{Output, assert_has, bloomgate, run, words};

const REPLICA: &str =
    "[server]\nkafka_brokers = '127.0.0.1:1'\nkafka_topic = 't'\nkafka_properties = 'kafka'";
const DECLARED: &str = "[filters.f]\ncapacity = 10\n[filters.f.ingest]\nbrokers = '127.0.0.1:1'\n\
    topic = 't'\nitem_column = 'id'\nproperties_file = 'kafka'";

/// What a replica, a declared ingest and the `ingest` command make of a properties file.
fn outputs(properties: &str) -> [Output; 3] {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("kafka", &format!("security.protocol=SASL_PLAINTEXT\n{properties}"));
    write("replica", REPLICA);
    write("declared", DECLARED);
    [
        "serve --check --config replica",
        "serve --check --config declared",
        "ingest f --kafka-brokers 127.0.0.1:1 --topic t --item-column id --kafka-properties kafka",
    ]
    .map(|line| run(bloomgate(&words(line)).current_dir(folder.path()), b""))
}

#[test]
fn kerberos_msk_iam_and_other_tokens_are_refused_with_advice() {
    let kerberos = ["Kerberos", "use SCRAM"];
    let msk_iam = ["MSK IAM", "SASL/SCRAM or mutual TLS"];
    for (properties, parts) in [
        ("", ["is not set", "Kerberos"]),
        ("sasl.mechanism=GSSAPI", kerberos),
        ("sasl.mechanism=PLAIN\nsasl.mechanisms=GSSAPI", kerberos),
        ("sasl.kerberos.keytab=hunter2", kerberos),
        ("sasl.mechanism=AWS_MSK_IAM", msk_iam),
        ("sasl.jaas.config=software.amazon.msk.auth.iam.IAMLoginModule hunter2;", msk_iam),
        ("sasl.oauthbearer.metadata.authentication.type=aws_iam", msk_iam),
        ("sasl.mechanism=OAUTHBEARER", ["sasl.oauthbearer.method=oidc", "MSK IAM"]),
        ("sasl.mechanism=hunter2", ["must be PLAIN", "OAUTHBEARER"]),
    ] {
        for output in outputs(properties) {
            assert_has(&output.stderr, &parts);
            assert!(!output.status.success(), "{output:?}");
            assert!(!output.stderr.contains("kafka-tls") && !output.stderr.contains("hunter2"));
        }
    }
}

#[test]
fn scram_and_oidc_are_accepted_by_a_build_with_kafka_tls() {
    let oidc = "sasl.mechanism=OAUTHBEARER\nsasl.oauthbearer.method=oidc";
    for (properties, needs_tls) in
        [("sasl.mechanism=PLAIN", false), ("sasl.mechanism=SCRAM-SHA-512", true), (oidc, true)]
    {
        let [replica, declared, _] = outputs(properties);
        for output in [replica, declared] {
            if needs_tls && !cfg!(feature = "kafka-tls") {
                assert_has(&output.stderr, &["--features kafka-tls"]);
            } else {
                output.ok();
            }
        }
    }
}

#[test]
#[cfg(feature = "kafka-tls")]
fn a_check_loads_the_files_that_the_properties_name() {
    let site = crate::tls::Site::new();
    let write = |name, text: &str| std::fs::write(site.path().join(name), text).unwrap();
    write("replica", REPLICA);
    write("declared", DECLARED);
    let identity = "ssl.certificate.location=server.pem\nssl.key.location";
    for (properties, problem) in [
        (&*format!("ssl.ca.location=ours.pem\n{identity}=server.key"), None),
        ("ssl.ca.location=probe", None),
        ("ssl.ca.location=none.pem", Some("ssl.ca.location")),
        ("ssl.ca.location=replica", Some("ssl.ca.location")),
        (&format!("{identity}=theirs-good.key"), Some("ssl.key.location")),
    ] {
        write("kafka", &format!("security.protocol=SSL\n{properties}"));
        for config in ["replica", "declared"] {
            let mut check = bloomgate(&["serve", "--check", "--config", config]);
            let output = run(check.current_dir(site.path()), b"");
            match problem {
                Some(property) => output.says(1, &[property]),
                None => drop(output.ok()),
            }
        }
    }
}
