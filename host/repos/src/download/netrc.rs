//! The passwords in a `.netrc` file, read as curl reads them.
//!
//! The `default` entry is left out, since any project could have it sent to its own server.

#[derive(Default)]
pub(super) struct Netrc(Vec<NetrcEntry>);

#[derive(Default)]
pub(super) struct NetrcEntry {
    machine: String,
    pub login: String,
    pub password: String,
}

impl Netrc {
    /// Words that mean nothing are skipped, so any text can be read.
    pub fn parse(text: &str) -> Self {
        let (mut entries, mut rest) = (Vec::<NetrcEntry>::new(), text);
        loop {
            rest = rest.trim_start();
            if rest.starts_with('#') {
                rest = rest.split_once('\n').unwrap_or_default().1;
                continue;
            }
            let Some(keyword) = next_word(&mut rest) else { return Self(entries) };
            let mut value = || next_word(&mut rest).unwrap_or_default();
            match (keyword.to_ascii_lowercase().as_str(), entries.last_mut()) {
                ("machine", _) => {
                    entries.push(NetrcEntry { machine: value(), ..Default::default() })
                }
                // An entry without a machine matches no host.
                ("default", _) => entries.push(NetrcEntry::default()),
                ("login", Some(entry)) => entry.login = value(),
                ("password", Some(entry)) => entry.password = value(),
                ("account", _) => _ = value(),
                // A macro lasts until an empty line.
                ("macdef", _) => {
                    let lines = rest.split_inclusive('\n').take_while(|it| !it.trim().is_empty());
                    rest = &rest[lines.map(str::len).sum()..];
                }
                _ => {}
            }
        }
    }

    /// Returns the first entry for `host`. Unless `user` is empty, it must be that user's.
    pub fn find(&self, host: &str, user: &str) -> Option<&NetrcEntry> {
        let mut entries = self.0.iter().filter(|entry| entry.machine.eq_ignore_ascii_case(host));
        entries.find(|entry| user.is_empty() || entry.login == user)
    }
}

/// Takes a word, or a text in double quotes, off the start of `rest`.
fn next_word(rest: &mut &str) -> Option<String> {
    let text = rest.trim_start();
    let Some(quoted) = text.strip_prefix('"') else {
        let word = text.split_whitespace().next()?;
        *rest = &text[word.len()..];
        return Some(word.to_owned());
    };
    let (mut letters, mut word) = (quoted.chars(), String::new());
    loop {
        word.push(match letters.next()? {
            '"' => break,
            '\\' => match letters.next()? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                other => other,
            },
            other => other,
        });
    }
    *rest = letters.as_str();
    Some(word)
}
