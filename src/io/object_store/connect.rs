//! Making a client for a bucket. Nothing here sends a request.
//!
//! Given no credentials, object_store asks the cloud's metadata address for the machine's own.
//! That is allowed only with `instance_credentials`, so each provider's test of its settings must
//! match the order in which object_store's builder tries them.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::azure::{AzureCredential, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder};
use object_store::list::PaginatedListStore;
use object_store::{BackoffConfig, ObjectStore, RetryConfig, StaticCredentialProvider};

use super::error::{Error, Reason};
use super::location::Provider;
use super::settings::Settings;

/// Where `gcloud auth application-default login` leaves its file, under the home folder.
const GCLOUD_CREDENTIALS: &str = ".config/gcloud/application_default_credentials.json";

pub(crate) trait Store: ObjectStore + PaginatedListStore {}

impl<T: ObjectStore + PaginatedListStore> Store for T {}

pub(super) fn connect(
    provider: Provider,
    bucket: &str,
    settings: &Settings,
    home: Option<&Path>,
) -> Result<Arc<dyn Store>, Error> {
    settings.check_transport()?;
    // This fails if the program has already chosen a TLS provider, and that one will do.
    #[allow(deprecated, reason = "the other provider adds a large C library to every build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let store = match provider {
        Provider::S3 => s3(bucket, settings)?.build().map(shared),
        Provider::Google => google(bucket, settings, home)?.build().map(shared),
        Provider::Azure => azure(bucket, settings)?.build().map(shared),
    };
    store.map_err(|error| Reason::Settings.detailed(settings.redact(&error.to_string())))
}

fn s3(bucket: &str, settings: &Settings) -> Result<AmazonS3Builder, Error> {
    // Objects are deleted one at a time, and some stores lack the call that deletes many.
    let builder = AmazonS3Builder::new().with_disable_bulk_delete(true);
    let builder = configured(builder, AmazonS3Builder::with_config, settings);
    let builder = builder.with_bucket_name(bucket).with_retry(retry(settings));
    let has = |name| settings.has(name);
    if settings.is_on("aws_skip_signature") {
        let (key_id, secret_key) = Default::default();
        let credential = AwsCredential { key_id, secret_key, token: None };
        Ok(builder.with_credentials(fixed_credential(credential)))
    } else if (has("aws_access_key_id") && has("aws_secret_access_key"))
        || (has("aws_web_identity_token_file") && has("aws_role_arn"))
        || settings.instance_credentials
    {
        Ok(builder)
    } else {
        Err(Reason::NoCredentials("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY").into())
    }
}

fn google(
    bucket: &str,
    settings: &Settings,
    home: Option<&Path>,
) -> Result<GoogleCloudStorageBuilder, Error> {
    let with_config = GoogleCloudStorageBuilder::with_config;
    let builder = configured(GoogleCloudStorageBuilder::new(), with_config, settings);
    let builder = builder.with_bucket_name(bucket).with_retry(retry(settings));
    let files =
        ["google_service_account", "google_service_account_key", "google_application_credentials"];
    let gcloud = home.map(|home| home.join(GCLOUD_CREDENTIALS)).filter(|file| file.exists());
    let anonymous = settings.is_on("google_skip_signature").then_some("");
    if let Some(bearer) = anonymous.or(settings.get("google_bearer_token")) {
        Ok(builder.with_credentials(fixed_credential(GcpCredential { bearer: bearer.into() })))
    } else if files.iter().any(|name| settings.has(name)) || settings.instance_credentials {
        Ok(builder)
    } else if let Some(file) = gcloud {
        Ok(builder.with_application_credentials(file.to_string_lossy()))
    } else {
        Err(Reason::NoCredentials("GOOGLE_APPLICATION_CREDENTIALS").into())
    }
}

fn azure(container: &str, settings: &Settings) -> Result<MicrosoftAzureBuilder, Error> {
    let with_config = MicrosoftAzureBuilder::with_config;
    let builder = configured(MicrosoftAzureBuilder::new(), with_config, settings);
    let builder = builder.with_container_name(container).with_retry(retry(settings));
    let has = |name| settings.has(name);
    let has_own = match settings.get("azure_credential_type").unwrap_or("auto") {
        "auto" => {
            ["azure_storage_account_key", "azure_storage_sas_key", "azure_storage_token"]
                .into_iter()
                .any(has)
                || settings.is_on("azure_use_azure_cli")
                || (has("azure_storage_client_id")
                    && has("azure_storage_tenant_id")
                    && (has("azure_storage_client_secret") || has("azure_federated_token_file")))
        }
        // The builder refuses any other kind whose settings are missing.
        kind => kind != "managed_identity",
    };
    if settings.is_on("azure_skip_signature") {
        Ok(builder.with_credentials(fixed_credential(AzureCredential::BearerToken(String::new()))))
    } else if has_own
        || settings.is_on("azure_storage_use_emulator")
        || settings.instance_credentials
    {
        Ok(builder)
    } else {
        Err(Reason::NoCredentials("AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY")
            .into())
    }
}

fn configured<B, K: FromStr>(builder: B, with: fn(B, K, String) -> B, settings: &Settings) -> B {
    let keys = settings.values.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value)));
    keys.fold(builder, |builder, (key, value)| with(builder, key, value.clone()))
}

/// Only `retry_timeout` ends the retries. `max_retries` is set too high to be reached in that time.
fn retry(settings: &Settings) -> RetryConfig {
    let (init_backoff, max_backoff) = (Duration::from_millis(100), Duration::from_secs(2));
    RetryConfig {
        backoff: BackoffConfig { init_backoff, max_backoff, base: 3.0 },
        max_retries: settings.retry_timeout.as_millis().div_ceil(init_backoff.as_millis()) as usize,
        retry_timeout: settings.retry_timeout,
    }
}

fn fixed_credential<T>(credential: T) -> Arc<StaticCredentialProvider<T>> {
    Arc::new(StaticCredentialProvider::new(credential))
}

fn shared(store: impl Store) -> Arc<dyn Store> {
    Arc::new(store)
}
