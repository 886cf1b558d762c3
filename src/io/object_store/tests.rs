//! These only make clients, and send no request.

use super::connect::connect;
use super::location::Provider::{self, Azure, Google, S3};
use super::settings::{Settings, StoreOptions};

fn pairs(text: &str) -> impl Iterator<Item = (String, String)> {
    let pairs = text.split_whitespace().map(|pair| pair.split_once('=').unwrap());
    pairs.map(|(key, value)| (key.into(), value.into()))
}

fn settings(provider: Provider, options: &str, environment: &str) -> Settings {
    let mut store = StoreOptions::default();
    pairs(options).for_each(|(key, value)| store.set(&key, &value).unwrap());
    store.settings(provider, pairs(environment)).unwrap()
}

fn refusal(provider: Provider, options: &str, environment: &str) -> Option<String> {
    let client = connect(provider, "logs", &settings(provider, options, environment), None);
    client.err().map(|error| error.to_string())
}

#[test]
fn settings_that_would_lead_to_the_metadata_service_are_refused() {
    for (provider, options, environment) in [
        (S3, "", ""),
        (S3, "skip_signature=false instance_credentials=no", ""),
        (S3, "", "AWS_ACCESS_KEY_ID= AWS_SECRET_ACCESS_KEY="),
        (S3, "", "AWS_WEB_IDENTITY_TOKEN_FILE=token"),
        (S3, "", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=/task"),
        (Google, "", "AWS_ACCESS_KEY_ID=a AWS_SECRET_ACCESS_KEY=b"),
        (Azure, "account_name=a", ""),
        (Azure, "account_name=a client_id=b client_secret=c", ""),
        (Azure, "account_name=a account_key=YQ== credential_type=managed_identity", ""),
    ] {
        let refusal = refusal(provider, options, environment).unwrap_or_default();
        assert!(refusal.contains("no credentials"), "{options} {environment}: {refusal}");
    }
}

#[test]
fn credentials_come_from_options_or_the_environment() {
    for (provider, options, environment) in [
        (S3, "access_key_id=a", "AWS_SECRET_ACCESS_KEY=b"),
        (S3, "", "AWS_WEB_IDENTITY_TOKEN_FILE=token AWS_ROLE_ARN=role"),
        (S3, "skip_signature=true", ""),
        (Google, "bearer_token=a", ""),
        (Google, "", "GOOGLE_SKIP_SIGNATURE=1"),
        (Azure, "", "AZURE_STORAGE_ACCOUNT_NAME=a AZURE_STORAGE_ACCOUNT_KEY=YQ=="),
        (Azure, "account_name=a sas_token=sig=b", ""),
        (Azure, "account_name=a client_id=b tenant_id=c federated_token_file=d", ""),
    ] {
        assert_eq!(refusal(provider, options, environment), None, "{options} {environment}");
    }
    let plain = refusal(S3, "skip_signature=true endpoint=http://127.0.0.1:1", "");
    assert!(plain.unwrap().contains("allow_http=true"));
}

#[test]
fn an_option_displaces_the_environment() {
    let environment = "AWS_ENDPOINT_URL_S3=https://other AWS_SESSION_TOKEN=t AWS_REGION=there";
    let settings = settings(S3, "endpoint=https://mine access_key_id=a region=here", environment);
    assert!(settings.values.values().eq(["a", "https://mine", "here"]));
}

#[test]
fn a_message_loses_its_secrets() {
    let settings = settings(Azure, "account_key=hunter2", "");
    let message = settings.redact("GET https://host/a?sig=s%2F failed:\n<Key>hunter2</Key>");
    assert_eq!(message, "GET https://host/a failed: <Key>[hidden]</Key>");
}
