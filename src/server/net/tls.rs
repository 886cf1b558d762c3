//! The server's TLS settings, from PEM files.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{InconsistentKeys, RootCertStore, ServerConfig};

use crate::io::text_file;
use crate::io::watched::File;

/// The files are the certificate chain, its key, and for mutual TLS the clients' authorities.
pub(super) fn parse(files: &[File], _: Option<&ServerConfig>) -> Result<ServerConfig, String> {
    let [chain, key, authorities @ ..] = files else {
        return Err("TLS needs a certificate and a key".into());
    };
    #[allow(deprecated, reason = "the other provider adds a large C library to every build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = match authorities.first() {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(file) => {
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots(file)?.into(), provider.clone());
            builder.build().map_err(|cause| unusable(file, cause))?
        }
    };
    // The parser's own errors may quote a line of the key.
    let private_key = PrivateKeyDer::from_pem_slice(key.text.as_bytes())
        .map_err(|_| unusable(key, "it has no unencrypted private key in PEM form"))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|cause| cause.to_string())?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(chain)?, private_key)
        .map_err(|cause| match cause {
            rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
                let chain = chain.path.display();
                unusable(key, format_args!("it is not the key of the first certificate in {chain}"))
            }
            rustls::Error::InvalidCertificate(_) => unusable(chain, cause),
            _ => unusable(key, cause),
        })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

/// Fails unless the file has authorities that can be used.
pub(crate) fn check_authorities(path: &Path) -> Result<(), String> {
    roots(&File { path: path.into(), text: text_file::read_or_explain(path)? }).map(drop)
}

fn roots(file: &File) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(file)? {
        roots.add(certificate).map_err(|cause| unusable(file, cause))?;
    }
    Ok(roots)
}

fn certificates(file: &File) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(file.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(unusable(file, "it has no certificate in PEM form")),
        Ok(found) => Ok(found),
        Err(_) => Err(unusable(file, "its PEM is damaged or cut short")),
    }
}

fn unusable(file: &File, problem: impl Display) -> String {
    format!("{} cannot be used: {problem}", file.path.display())
}
