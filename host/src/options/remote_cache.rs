//! The options and the setting that name a remote cache.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use belljar_build::RemoteCacheSettings;
use belljar_remote::client::Address;
use belljar_report::{Diagnostic, Field, Log, Silent};

use super::remote::{EndpointOptions, parse_address};
use super::user_settings::{UserSettings, anchored_path, warn_of_unknown_keys};

#[derive(clap::Args)]
#[command(next_help_heading = "Sharing results")]
pub struct RemoteCacheOptions {
    /// Take results from this Remote Execution cache, and run the rest here; grpcs://HOST:PORT asks for TLS
    #[arg(long, value_name = "HOST:PORT", overrides_with = "no_remote_cache")]
    remote_cache: Option<String>,

    /// Do without the remote cache of your settings, and without all that has come from it
    #[arg(long, overrides_with = "remote_cache")]
    no_remote_cache: bool,

    /// Give the remote cache each result of this build that it lacks
    #[arg(long)]
    remote_cache_upload: bool,

    /// Give the remote cache up once it has kept silent for so long in all
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    remote_cache_timeout: u32,
}

impl RemoteCacheOptions {
    pub fn is_named(&self) -> bool {
        self.remote_cache.is_some()
    }

    /// Returns the cache of the flags, or else that of the user's settings for `workspace`.
    pub fn settings(
        &self,
        flags: &EndpointOptions,
        workspace: Option<&Path>,
        log: &dyn Log,
    ) -> Result<Option<RemoteCacheSettings>> {
        if self.no_remote_cache {
            return Ok(None);
        }
        // The options for running actions warn about the same file.
        let file = UserSettings::read(&Silent)?;
        let stored = file.get("remote cache", workspace)?.filter(|it| it.to_json() != false);
        let stored = stored.map(|setting| StoredCache::parse(setting, log)).transpose()?;
        let named = self.remote_cache.as_deref().map(parse_address).transpose()?;
        // The credentials in the settings are for that address alone.
        let stored = stored.filter(|it| named.as_ref().is_none_or(|named| *named == it.address));
        let (address, access, uploads) = match (named, stored) {
            (_, Some(it)) => (it.address, flags.clone().or(it.access), it.uploads),
            (Some(address), None) => (address, flags.clone(), false),
            (None, None) if self.remote_cache_upload => {
                let refusal = Diagnostic::new("--remote-cache-upload needs a cache to upload to");
                bail!(refusal.help("name one with --remote-cache, or in your settings"));
            }
            (None, None) => return Ok(None),
        };
        Ok(Some(RemoteCacheSettings {
            address,
            access: access.access()?,
            uploads: uploads || self.remote_cache_upload,
            patience: Duration::from_secs(self.remote_cache_timeout.into()),
            defers_downloads: false,
        }))
    }
}

/// This is what the setting says: an address, or a map with these keys.
struct StoredCache {
    address: Address,
    access: EndpointOptions,
    uploads: bool,
}

const KEYS: &[&str] =
    &["address", "instance name", "upload", "header file", "ca cert", "client cert", "client key"];

impl StoredCache {
    fn parse(setting: Field, log: &dyn Log) -> Result<Self> {
        let address =
            |it: Field| parse_address(it.string()?).map_err(|flaw| it.error(format!("{flaw:#}")));
        if setting.string().is_ok() {
            let (access, uploads) = Default::default();
            return Ok(Self { address: address(setting)?, access, uploads });
        }
        warn_of_unknown_keys(setting, KEYS, log)?;
        let access = EndpointOptions {
            remote_instance_name: setting.optional("instance name", Field::string)?.map(Into::into),
            tls_ca_cert: setting.optional("ca cert", anchored_path)?,
            tls_client_cert: setting.optional("client cert", anchored_path)?,
            tls_client_key: setting.optional("client key", anchored_path)?,
            remote_header_file: setting
                .optional("header file", anchored_path)?
                .into_iter()
                .collect(),
            ..EndpointOptions::default()
        };
        let uploads = setting.optional("upload", Field::boolean)?.unwrap_or(false);
        Ok(Self { address: address(setting.require("address")?)?, access, uploads })
    }
}
