//! Why an action gives different results, by the names that reports use.

use belljar_executor::Variation;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cause {
    Varied(Variation),
    /// It differs with nothing varied.
    Random,
}

impl Cause {
    pub fn all() -> impl Iterator<Item = Self> {
        Variation::ALL.into_iter().map(Self::Varied).chain([Self::Random])
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// Completes "The result depends on ...".
    pub fn meaning(self) -> &'static str {
        self.words().1
    }

    /// Whether the strict sandbox fixes it, so that it shows only on a remote worker, under
    /// justbuild or at a weaker level.
    pub fn is_hidden(self) -> bool {
        use Variation::*;
        matches!(
            self,
            Self::Varied(BuildPath | User | Hostname | Umask | Timezone | Pid | InputMtime)
        )
    }

    fn words(self) -> (&'static str, &'static str) {
        let Self::Varied(variation) = self else { return ("random", "chance") };
        match variation {
            Variation::Clock => ("clock", "the date or the time of day"),
            Variation::BuildPath => ("build-path", "the directory that the action runs in"),
            Variation::User => ("user", "the name or id of the user or group"),
            Variation::Hostname => ("hostname", "the machine's name"),
            Variation::Kernel => ("kernel", "the kernel's version"),
            Variation::Umask => ("umask", "the permissions that new files get"),
            Variation::Timezone => ("timezone", "the local time zone"),
            Variation::DirectoryOrder => ("directory-order", "the order of a directory's entries"),
            Variation::CpuCount => ("cpu-count", "the number of processors"),
            Variation::Pid => ("pid", "the ids of its processes"),
            Variation::InputMtime => ("input-mtime", "the modification times of its inputs"),
            Variation::AddressLayout => ("address-layout", "addresses in memory"),
        }
    }
}
