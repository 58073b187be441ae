//! Parses the `"rootfs"` of a `repos.json`, a key that justbuild's programs pass over.

use belljar_report::{Diagnostic, Field, Log, Place};
use belljar_store::Hash;

use super::source::{Distfile, distfile, warn_of_misspelt_keys};

pub const KEY: &str = "rootfs";
const OPTIONAL_KEYS: [&str; 4] = ["distfile", "image", "mirrors", "sha512"];

/// This names the archive of a root file system by its content.
pub struct RootfsPin {
    pub(crate) file: Distfile,
    /// The hash is in lower case.
    pub sha256: String,
    /// This chooses among the images in the archive.
    pub image: Option<String>,
    pub place: Place,
}

impl RootfsPin {
    /// Reads the pin of a `repos.json`, or of the configuration that was set up from one.
    pub fn read(config: Field, log: &dyn Log) -> Result<Option<Self>, Diagnostic> {
        let Some(pin) = config.get(KEY)? else { return Ok(None) };
        if pin.members().is_err() {
            let help = r#"a project pins an archive with "fetch", "content" and "sha256"; only --rootfs takes a path"#;
            return Err(pin.expected("a map").help(help));
        }
        warn_of_misspelt_keys(pin, &OPTIONAL_KEYS, log)?;
        Ok(Some(Self {
            file: distfile(pin)?,
            sha256: pin.require("sha256")?.string()?.to_ascii_lowercase(),
            image: pin.optional("image", Field::string)?.map(String::from),
            place: config.place_of_key(KEY),
        }))
    }

    pub fn content(&self) -> Hash {
        self.file.content
    }

    pub(crate) fn explain(&self, error: anyhow::Error) -> Diagnostic {
        let error = Diagnostic::from_error(&error);
        let message = format!("the pinned root file system: {}", error.message);
        Diagnostic { message, ..error }.at(self.place.clone())
    }
}
