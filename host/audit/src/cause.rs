//! Names the causes for which an action gives different results, and describes the runs that show
//! them.

use belljar_diff::{ClueKind, KnownVariation};
use belljar_executor::{MachineProfile, Variation, Variations};
use serde::{Deserialize, Serialize};

use crate::trials::RunVariations;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FlawCause {
    Varied(Variation),
    /// The results differ although nothing was varied.
    Random,
    /// The search ended before it had found the cause.
    Unknown,
}

impl FlawCause {
    pub fn all() -> impl Iterator<Item = Self> {
        Variation::ALL.into_iter().map(Self::Varied).chain([Self::Random])
    }

    pub fn variation(self) -> Option<Variation> {
        if let Self::Varied(variation) = self { Some(variation) } else { None }
    }

    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// Completes "The result depends on ...".
    pub fn meaning(self) -> &'static str {
        self.words().1
    }

    /// Returns whether the strict sandbox pins this cause, so that it shows only on a remote
    /// worker, under justbuild or at a weaker level.
    pub fn is_hidden(self) -> bool {
        use Variation::*;
        matches!(
            self,
            Self::Varied(
                BuildPath
                    | User
                    | Hostname
                    | Umask
                    | Timezone
                    | Pid
                    | InputMtime
                    | Locale
                    | Environment
            )
        )
    }

    fn words(self) -> (&'static str, &'static str) {
        let variation = match self {
            Self::Varied(variation) => variation,
            Self::Random => return ("random", "chance"),
            Self::Unknown => return ("unknown", "something that was not searched for to the end"),
        };
        match variation {
            Variation::Clock => ("clock", "the date or the time of day"),
            Variation::BuildPath => ("build-path", "the directory that the action runs in"),
            Variation::User => ("user", "the name or id of the user or group"),
            Variation::Hostname => ("hostname", "the machine's name"),
            Variation::Kernel => ("kernel", "the kernel's version"),
            Variation::Umask => {
                ("umask", "the permissions that new files and checked-out sources get")
            }
            Variation::Timezone => ("timezone", "the local time zone"),
            Variation::DirectoryOrder => ("directory-order", "the order of a directory's entries"),
            Variation::CpuCount => ("cpu-count", "the number of processors"),
            Variation::Pid => ("pid", "the ids of its processes"),
            Variation::InputMtime => ("input-mtime", "the modification times of its inputs"),
            Variation::AddressLayout => ("address-layout", "addresses in memory"),
            Variation::Locale => ("locale", "the user's language and its conventions"),
            Variation::Environment => ("environment", "variables that it has no need of"),
            Variation::CpuModel => ("cpu-model", "the model of the processor"),
            Variation::Inode => ("inode", "the numbers that the file system gives to files"),
        }
    }
}

/// Describes what sets each of the two runs apart from the other.
pub fn captions(cause: FlawCause, settings: [RunVariations; 2]) -> [String; 2] {
    match (cause, settings) {
        (FlawCause::Varied(variation), settings) => {
            settings.map(|setting| caption(variation, setting))
        }
        (_, [None, _]) => ["the build", "a rerun"].map(String::from),
        (_, [first, second]) if first == second => {
            ["one run", "another run, with nothing varied"].map(String::from)
        }
        _ => ["a run with nothing varied", "a run with all varied"].map(String::from),
    }
}

fn caption(variation: Variation, setting: RunVariations) -> String {
    let set = setting.unwrap_or_default();
    let machine = set.machine_profile();
    let either =
        |usual: &str, varied: &str| if set.contains(variation) { varied } else { usual }.into();
    match variation {
        Variation::Clock if set.undated() == Variations::TODAY => {
            "the clock at the time of the audit".into()
        }
        Variation::Clock => format!("the clock at {}", date(machine.clock)),
        Variation::BuildPath => format!("in {}", machine.directory),
        Variation::User => format!("as {} ({})", machine.user, machine.id),
        Variation::Hostname => format!("on {}", machine.host),
        Variation::Kernel => format!("Linux {}", kernel(machine)),
        Variation::Umask => format!("umask {:03o}", machine.umask),
        Variation::Timezone => machine
            .zone
            .map_or("in UTC".into(), |(_, offset)| format!("in UTC{:+03}", offset / 3600)),
        Variation::DirectoryOrder => either("entries sorted", "entries in another order"),
        Variation::CpuCount => either("this machine's processors", "another number of processors"),
        Variation::Pid => format!("process ids from {}", machine.first_pid),
        Variation::InputMtime => either("the inputs' usual date", "inputs of another date"),
        Variation::AddressLayout => either("fixed addresses", "other addresses"),
        Variation::Locale => {
            machine.locale.map_or("the action's own locale".into(), |it| format!("the locale {it}"))
        }
        Variation::Environment => {
            either("the action's own variables", "one more variable, and a longer PATH")
        }
        Variation::CpuModel => {
            either("this machine's processor", "an older processor, without AVX")
        }
        Variation::Inode => either("one numbering of inodes", "another numbering"),
    }
}

/// Returns the kind of trace that a variation leaves in the bytes, if it has a typical one.
pub fn clue(variation: Variation) -> Option<ClueKind> {
    use Variation::*;
    Some(match variation {
        Clock | InputMtime => ClueKind::Time,
        BuildPath => ClueKind::Path,
        User => ClueKind::User,
        Hostname => ClueKind::Hostname,
        Kernel => ClueKind::Kernel,
        Umask => ClueKind::Permissions,
        Timezone => ClueKind::Timezone,
        DirectoryOrder | Locale => ClueKind::Order,
        AddressLayout => ClueKind::Address,
        Inode => ClueKind::Inode,
        CpuCount | Pid | Environment | CpuModel => return None,
    })
}

/// Returns the values that differed between the two runs, and so may be found in their outputs.
pub fn varied_values(settings: [RunVariations; 2]) -> Vec<KnownVariation> {
    let machines = settings.map(|setting| setting.unwrap_or_default().machine_profile());
    let known = |meaning, value: fn(MachineProfile) -> String| KnownVariation {
        meaning,
        values: machines.map(value),
    };
    let all = [
        known(ClueKind::Path, |machine| machine.directory.into()),
        known(ClueKind::User, |machine| machine.user.into()),
        known(ClueKind::User, |machine| machine.id.to_string()),
        known(ClueKind::Hostname, |machine| machine.host.into()),
        known(ClueKind::Kernel, kernel),
        known(ClueKind::Timezone, |machine| {
            machine.zone.map_or("UTC".into(), |(_, offset)| format!("{:+03}", offset / 3600))
        }),
    ];
    all.into_iter().filter(|known| known.values[0] != known.values[1]).collect()
}

fn kernel(machine: MachineProfile) -> String {
    let real = || rustix::system::uname().release().to_string_lossy().into_owned();
    machine.kernel.map_or_else(real, String::from)
}

fn date(seconds: i64) -> String {
    let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
    time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}
