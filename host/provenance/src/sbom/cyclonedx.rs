//! Writes an SBOM as CycloneDX 1.6, in JSON.

use std::collections::BTreeMap;
use std::path::Path;

use belljar_build::host_files::Sha256;
use belljar_repos::PinnedRoot;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::Sbom;
use super::inventory::{Inventory, Package, UsedFile};
use crate::model::{SHA256, key};

/// This is the version of what CycloneDX leaves to us: the properties, and what is listed where.
const FORMAT: &str = "1";
const PRODUCT: &str = "product";
/// A package URL encodes these characters.
const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'~').remove(b':');

impl Sbom<'_> {
    pub fn to_cyclonedx(&self) -> Value {
        let provenance = &self.build.provenance;
        let rootfs = provenance.root_file_system().map(|hash| {
            json!({"type": "container", "bom-ref": "root file system", "name": "root file system", "hashes": sha256(hash)})
        });
        let mut components = self.repositories();
        components.extend(rootfs);
        components.extend(self.inventories.iter().flat_map(Inventory::components));
        let references: Vec<_> = components.iter().map(|it| &it["bom-ref"]).collect();
        let gaps = self.gaps.iter().map(|gap| ("incomplete", gap.as_str()));
        let mut document = json!({
            "bomFormat": "CycloneDX",
            "specVersion": "1.6",
            "version": 1,
            "metadata": {
                "lifecycles": [{"phase": "build"}],
                "tools": {"components": [{"type": "application", "name": "belljar", "version": provenance.version}]},
                "component": self.product(),
                "properties": properties([("format", FORMAT)].into_iter().chain(gaps)),
            },
            "dependencies": [{"ref": PRODUCT, "dependsOn": references}],
            "components": components,
        });
        if !self.gaps.is_empty() {
            document["compositions"] =
                json!([{"aggregate": "incomplete", "dependencies": [PRODUCT]}]);
        }
        document["serialNumber"] = serial_number(&document).into();
        document
    }

    fn product(&self) -> Value {
        let provenance = &self.build.provenance;
        // A tree's hash is not that of any file, and the files in it are subjects too.
        let files = provenance.subjects.iter().filter(|(_, it)| it.get(key::KIND) != Some("tree"));
        let files = files.map(|(name, subject)| {
            let kind = properties(subject.get(key::KIND).map(|kind| ("kind", kind)));
            json!({"type": "file", "name": name, "hashes": sha256(&subject.digest[SHA256]), "properties": kind})
        });
        json!({"type": "application", "bom-ref": PRODUCT, "name": self.product, "components": files.collect::<Value>()})
    }

    /// A tree goes by the name under which `repos.json` pins it, and else by its first user's.
    fn repositories(&self) -> Vec<Value> {
        let (mut components, mut seen) = (BTreeMap::new(), Vec::new());
        for (name, tree) in &self.build.roots {
            let pins = self.pins.iter().filter(|pin| Some(&pin.tree) == tree.as_ref());
            let mut found: Vec<_> = pins.map(pinned_repository).collect();
            if found.is_empty() && (tree.is_none() || !seen.contains(&tree)) {
                found.push(repository(name, tree.as_deref()));
            }
            seen.push(tree);
            components.extend(found.into_iter().map(|it| (it["bom-ref"].to_string(), it)));
        }
        components.into_values().collect()
    }
}

fn repository(name: &str, tree: Option<&str>) -> Value {
    json!({
        "type": "library",
        "bom-ref": format!("repository:{name}:{}", tree.unwrap_or("directory")),
        "name": if name.is_empty() { "." } else { name },
        "properties": properties([tree.map_or(("pinned", "false"), |tree| ("gitTree", tree))]),
    })
}

fn pinned_repository(pin: &PinnedRoot) -> Value {
    let mut component = repository(&pin.name, Some(&pin.tree));
    let checksums = pin.checksums.0.iter().map(|(key, sum)| (*key, sum.to_lowercase()));
    let checksums: Vec<_> = checksums.collect();
    let (kind, mut qualifiers) = match pin.is_commit {
        true => ("vcs", vec![("vcs_url", format!("git+{}@{}", pin.url, pin.id))]),
        false => ("distribution", vec![("download_url", pin.url.clone())]),
    };
    qualifiers.extend(checksums.first().map(|(key, sum)| ("checksum", format!("{key}:{sum}"))));
    let hash =
        |(key, sum): &(&str, String)| json!({"alg": key.replace("sha", "SHA-"), "content": sum});
    component["version"] = json!(pin.id);
    component["purl"] =
        json!(purl("generic", &[component["name"].as_str().unwrap_or(".")], &pin.id, qualifiers));
    // git's short form of an address, and a path with a space, are no URLs.
    if pin.url.contains("://") && !pin.url.contains(' ') {
        let hashes: Value = checksums.iter().map(hash).collect();
        component["externalReferences"] = json!([{"type": kind, "url": pin.url, "hashes": hashes}]);
    }
    component
}

impl Inventory {
    fn components(&self) -> Vec<Value> {
        let mut system = self.component("operating-system", "distribution", &self.distribution.id);
        if let Some(version) = &self.distribution.version {
            system["version"] = json!(version);
        }
        let packages = self.packages.iter().map(|(package, paths)| {
            let mut component = self.package(package);
            component["components"] = paths.iter().map(|path| self.file(path, None)).collect();
            component
        });
        let unowned = self.unowned().map(|(path, _)| {
            let mut component = self.file(path, Some(("owner", "none")));
            component["bom-ref"] = json!(format!("{}:{path:?}", self.label));
            component
        });
        [system].into_iter().chain(packages).chain(unowned).collect()
    }

    fn component(&self, kind: &str, reference: &str, name: &str) -> Value {
        json!({
            "type": kind,
            "bom-ref": format!("{}:{reference}", self.label),
            "name": name,
            "properties": properties([("system", self.label)]),
        })
    }

    fn package(&self, package: &Package) -> Value {
        let (vendor, mut qualifiers) = (&self.distribution.id, package.qualifiers.clone());
        let release = self.distribution.version.as_ref();
        qualifiers.extend(release.map(|version| ("distro", format!("{vendor}-{version}"))));
        let url = purl(package.kind, &[vendor, &package.name], &package.version, qualifiers);
        let mut component = self.component("library", &url, &package.name);
        component["version"] = json!(package.version);
        component["purl"] = json!(url);
        if let Some(supplier) = &package.supplier {
            component["supplier"] = json!({"name": supplier});
        }
        if let Some(licence) = &package.licence {
            component["licenses"] = json!([{"license": {"name": licence}}]);
        }
        component
    }

    fn file(&self, path: &Path, remark: Option<(&str, &str)>) -> Value {
        let mut component = json!({"type": "file", "name": path.to_string_lossy()});
        let mut target = None;
        match &self.files[path] {
            UsedFile::Regular(Some(hash)) => component["hashes"] = sha256(&hash.to_string()),
            UsedFile::Regular(None) => {}
            UsedFile::Link(to) => target = Some(to.to_string_lossy()),
        }
        let link = target.as_deref().map(|target| ("linkTarget", target));
        let modified = self.modified.contains(path).then_some(("modified", "true"));
        let remarks: Vec<_> = [remark, link, modified].into_iter().flatten().collect();
        if !remarks.is_empty() {
            component["properties"] = properties(remarks);
        }
        component
    }
}

fn purl(kind: &str, names: &[&str], version: &str, mut qualifiers: Vec<(&str, String)>) -> String {
    let encode = |text: &str| utf8_percent_encode(text, ENCODED).to_string();
    qualifiers.sort();
    let names: Vec<_> = names.iter().map(|name| encode(name)).collect();
    let qualifiers: Vec<_> =
        qualifiers.iter().map(|(key, it)| format!("{key}={}", encode(it))).collect();
    let url =
        format!("pkg:{kind}/{}@{}?{}", names.join("/"), encode(version), qualifiers.join("&"));
    url.trim_end_matches('?').into()
}

fn properties<'a>(all: impl IntoIterator<Item = (&'a str, &'a str)>) -> Value {
    all.into_iter()
        .map(|(name, value)| json!({"name": format!("belljar:{name}"), "value": value}))
        .collect()
}

fn sha256(hash: &str) -> Value {
    json!([{"alg": "SHA-256", "content": hash}])
}

/// Makes a UUID of version 8 from the document's hash, so that equal builds write equal files.
fn serial_number(document: &Value) -> String {
    let Sha256(mut bytes) = Sha256::of(document.to_string().as_bytes());
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x80, bytes[8] & 0x3f | 0x80);
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|range| hex::encode(&bytes[range]));
    format!("urn:uuid:{}", groups.join("-"))
}
