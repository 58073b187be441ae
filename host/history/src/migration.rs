//! Opens the records that an earlier release has stored.

use serde::{Deserialize, Deserializer};

/// Reads a field at the end of a stored record, which an earlier release did not write.
pub fn added_later<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    source: D,
) -> Result<T, D::Error> {
    Ok(T::deserialize(source).unwrap_or_default())
}
