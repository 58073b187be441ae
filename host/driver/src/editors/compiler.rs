//! Recognises the calls of a C compiler among an action's commands.

use belljar_base::path;

const SOURCE_ENDINGS: [&str; 10] = ["c", "cc", "cpp", "cxx", "c++", "C", "cppm", "m", "mm", "cu"];
const SEARCH_OPTIONS: [&str; 4] = ["-I", "-iquote", "-isystem", "-idirafter"];

pub struct CompilerCall {
    pub words: Vec<String>,
}

/// Returns the calls of a compiler in the command itself, or in those lines of a shell script that
/// mean the same in any state of the shell.
pub fn calls(command: &[String]) -> Vec<CompilerCall> {
    let commands = match command {
        [shell, option, script] if shell.ends_with("sh") && option.ends_with('c') => {
            let lines = script.lines().flat_map(|line| line.split("&&"));
            let lines = lines.take_while(|line| !line.split([' ', '(', ';']).any(|it| it == "cd"));
            let plain = lines.filter(|line| !line.contains(|it| "$`;|&<>()*?".contains(it)));
            plain.filter_map(shlex::split).collect()
        }
        _ => vec![command.to_vec()],
    };
    commands
        .into_iter()
        .map(|words| CompilerCall { words })
        .filter(CompilerCall::compiles)
        .collect()
}

impl CompilerCall {
    fn compiles(&self) -> bool {
        let Some(program) = self.words.first() else { return false };
        let name = path::split(program).1;
        let name = name.trim_end_matches(|it: char| it.is_ascii_digit() || "-.".contains(it));
        ["cc", "++", "clang"].iter().any(|ending| name.ends_with(ending))
            || ["-c", "-o"].iter().all(|option| self.words.iter().any(|word| word == option))
    }

    /// Returns the positions of the words that look like sources.
    pub fn sources(&self) -> impl Iterator<Item = usize> {
        (1..self.words.len()).filter(|at| {
            let ending = self.words[*at].rsplit_once('.').map(|(_, ending)| ending);
            ending.is_some_and(|ending| SOURCE_ENDINGS.contains(&ending))
                && !matches!(&*self.words[at - 1], "-o" | "-include" | "-imacros")
        })
    }

    /// Returns the directories in which the compiler looks for headers.
    pub fn search_path(&self) -> impl Iterator<Item = &str> {
        self.words.iter().enumerate().filter_map(|(at, word)| {
            match SEARCH_OPTIONS.iter().find_map(|option| word.strip_prefix(option))? {
                "" => self.words.get(at + 1).map(String::as_str),
                attached => Some(attached),
            }
        })
    }
}
