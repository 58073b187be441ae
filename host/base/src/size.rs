//! Parses and formats sizes in bytes, such as `1.5 GiB`.

use anyhow::{Context, Result, ensure};

const PREFIXES: [&str; 4] = ["K", "M", "G", "T"];

pub fn parse_size(text: &str) -> Result<u64> {
    const EXPECTED: &str = "expected a number of bytes, or a number with K, M, G or T";
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = text[number.len()..].to_ascii_uppercase();
    let is_unit = |prefix: &&str| matches!(unit.strip_prefix(prefix), Some("" | "B" | "IB"));
    let power = match unit.as_str() {
        "" | "B" => 0,
        _ => 1 + PREFIXES.iter().position(is_unit).context(EXPECTED)?,
    };
    let number: f64 = number.trim().parse().ok().context(EXPECTED)?;
    ensure!(number >= 0.0, EXPECTED);
    // The cast saturates, and a limit that large is as good as any larger one.
    Ok((number * (1_u64 << (10 * power)) as f64) as u64)
}

pub fn show_size(bytes: u64) -> String {
    match (bytes.checked_ilog(1024).unwrap_or(0) as usize).min(PREFIXES.len()) {
        0 => format!("{bytes} bytes"),
        power => {
            let number = bytes as f64 / (1_u64 << (10 * power)) as f64;
            format!("{number:.1} {}iB", PREFIXES[power - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        let read = |text| parse_size(text).ok().map(show_size);
        for (text, shown) in [
            ("0", "0 bytes"),
            ("1023B", "1023 bytes"),
            ("2k", "2.0 KiB"),
            ("500 MiB", "500.0 MiB"),
            ("1.5GB", "1.5 GiB"),
            ("2048T", "2048.0 TiB"),
        ] {
            assert_eq!(read(text).as_deref(), Some(shown));
        }
        for text in ["", "G", "-1", "1X", "1,5G", "1iB", "nan", "inf", "1é"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
