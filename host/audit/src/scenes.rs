//! What the two runs of a piece of evidence were given, in words.

use belljar_diff::{Known, Meaning};
use belljar_executor::{MachineProfile, Variation, Variations};

use super::Cause;
use super::search::Evidence;
use super::trials::Setting;

/// What sets each of the two runs apart from the other.
pub fn captions(evidence: &Evidence) -> [String; 2] {
    match (evidence.cause, evidence.settings) {
        (Cause::Varied(variation), settings) => settings.map(|setting| caption(variation, setting)),
        (Cause::Random, [None, _]) => ["the build", "a rerun"].map(String::from),
        (Cause::Random, _) => ["one run", "another run, with nothing varied"].map(String::from),
    }
}

fn caption(variation: Variation, setting: Setting) -> String {
    let set = setting.unwrap_or_default();
    let scene = set.machine_profile();
    let either =
        |usual: &str, varied: &str| if set.contains(variation) { varied } else { usual }.into();
    match variation {
        Variation::Clock if set == Variations::TODAY => "the clock at the time of the audit".into(),
        Variation::Clock => format!("the clock at {}", date(scene.clock)),
        Variation::BuildPath => format!("in {}", scene.directory),
        Variation::User => format!("as {} ({})", scene.user, scene.id),
        Variation::Hostname => format!("on {}", scene.host),
        Variation::Kernel => format!("Linux {}", kernel(scene)),
        Variation::Umask => format!("umask {:03o}", scene.umask),
        Variation::Timezone => scene.zone.map_or("in UTC".into(), |(name, offset)| {
            format!("in {name} (UTC{:+03}:{:02})", offset / 3600, offset.abs() / 60 % 60)
        }),
        Variation::DirectoryOrder => either("entries sorted", "entries in another order"),
        Variation::CpuCount => either("this machine's processors", "another number of processors"),
        Variation::Pid => format!("process ids from {}", scene.first_pid),
        Variation::InputMtime => format!("inputs dated {}", date(scene.input_mtime)),
        Variation::AddressLayout => either("fixed addresses", "other addresses"),
    }
}

/// The values that differed between the two runs, and so may be found in their outputs.
pub fn known(evidence: &Evidence) -> Vec<Known> {
    let scenes = evidence.settings.map(|setting| setting.unwrap_or_default().machine_profile());
    let known =
        |meaning, value: fn(MachineProfile) -> String| Known { meaning, values: scenes.map(value) };
    let all = [
        known(Meaning::Path, |scene| scene.directory.into()),
        known(Meaning::User, |scene| scene.user.into()),
        known(Meaning::User, |scene| scene.id.to_string()),
        known(Meaning::Hostname, |scene| scene.host.into()),
        known(Meaning::Kernel, kernel),
        known(Meaning::Timezone, |scene| scene.zone.map_or("UTC", |(name, _)| name).into()),
    ];
    all.into_iter().filter(|known| known.values[0] != known.values[1]).collect()
}

fn kernel(scene: MachineProfile) -> String {
    let real = || rustix::system::uname().release().to_string_lossy().into_owned();
    scene.kernel.map_or_else(real, String::from)
}

fn date(seconds: i64) -> String {
    let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
    time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string()
}
