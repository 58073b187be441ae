//! `--rootfs` with container images.

use serde_json::{Value, json};

use super::rootfs::pack;
use super::users::User;
use crate::project::{Project, Ran};

/// Prints all that is in `/opt`, two levels deep.
const LIST: &str = r#"cd /opt; for f in * .wh* */* */.wh*; do
    if [ -f "$f" ]; then echo "$f=$(cat "$f")"; elif [ -e "$f" ]; then echo "$f"; fi
    done >/action/out"#;

fn list(user: &User, image: &str) -> Ran {
    user.describe(LIST, &[]);
    user.belljar(&["build", "-p", "--rootfs", image])
}

/// Adds a file to the layout `../oci`, and returns its descriptor.
fn add_blob(project: &Project, path: &str) -> Value {
    let script = format!(
        "mkdir -p ../oci/blobs/sha256; h=$(sha256sum <{path} | cut -c-64)
         cp {path} ../oci/blobs/sha256/$h; echo $h"
    );
    json!({"digest": format!("sha256:{}", project.shell(&script))})
}

fn add_json(project: &Project, document: Value) -> Value {
    project.write("../document", document.to_string());
    add_blob(project, "../document")
}

fn add_image(project: &Project, config: Value, layers: &[&str]) -> Value {
    let layers: Vec<_> = layers.iter().map(|path| add_blob(project, path)).collect();
    add_json(project, json!({"config": add_json(project, config), "layers": layers}))
}

fn write_index(project: &Project, images: &[(&str, &Value)]) {
    let named = |(name, image): &(&str, &Value)| json!({"digest": image["digest"], "annotations": {"org.opencontainers.image.ref.name": name}});
    let manifests: Vec<_> = images.iter().map(named).collect();
    project.write("../oci/index.json", json!({"manifests": manifests}).to_string());
    project.write("../oci/oci-layout", r#"{"imageLayoutVersion": "1.0.0"}"#);
}

#[test]
fn layers_replace_and_remove_what_lies_below_them() {
    let user = User::current(Project::new(&[("../outside/kept", "")]));
    let (project, outside) = (&user.project, user.outside("outside"));
    pack(
        &user,
        &format!(
            "mkdir opt; cd opt; mkdir gone opaque merged to-file; ln -s {outside} link
             for f in gone/a opaque/a merged/a merged/b to-file/a to-dir again kept; do echo 1 >$f; done
             cd .."
        ),
    );
    // A whiteout that follows its own layer's entry leaves that alone. The hard link's target is
    // taken out of the layer, whose paths are absolute.
    project.shell(
        "mkdir -p ../upper/opt; cd ../upper/opt; mkdir opaque merged to-dir link
         files='opaque/b merged/c to-file to-dir/a again link/new'
         for f in $files; do echo 2 >$f; done
         whiteouts='.wh.gone opaque/.wh..wh..opq merged/.wh.a .wh.again link/.wh.kept merged/.wh.'
         touch $whiteouts kept; ln kept hard
         tar -Pcf ../../upper.tar --transform 's|^|/opt/|' kept hard $files $whiteouts
         tar -Pf ../../upper.tar --delete /opt/kept; gzip ../../upper.tar",
    );
    let image = add_image(project, json!({}), &["../root.tar", "../upper.tar.gz"]);
    write_index(project, &[("latest", &image)]);
    let expected = "again=2 hard=1 kept=1 link merged opaque to-dir to-file=2 \
        link/new=2 merged/b=1 merged/c=2 opaque/b=2 to-dir/a=2 "
        .replace(' ', "\n");
    list(&user, "../oci").succeeds().prints(&expected);
    assert_eq!(project.shell("ls ../outside"), "kept");

    project.shell("tar -C ../oci -cf ../oci.tar .");
    list(&user, "../oci.tar").succeeds().prints(&expected);

    project.shell("mkdir -p ../saved/a; cp ../root.tar ../upper.tar.gz ../saved; cd ../saved");
    project.shell("cd ../saved; ln -s ../upper.tar.gz a/layer.tar; echo {} >c.json");
    let images = json!([
        {"Config": "c.json", "RepoTags": ["example.org/tools:1"], "Layers": ["root.tar"]},
        {"Config": "c.json", "RepoTags": ["example.org/tools:2"], "Layers": ["root.tar", "a/layer.tar"]},
    ]);
    project.write("../saved/manifest.json", images.to_string());
    project.shell("tar -C ../saved -cf ../saved.tar .");
    list(&user, "../saved.tar:tools:2").succeeds().prints(&expected);
    assert!(list(&user, "../saved.tar:1").succeeds().stdout.contains("gone/a=1"));
    list(&user, "../saved.tar").exits(16).logs(r#"choose one of ["example.org/tools:1", "#);
}

#[test]
fn an_image_is_chosen_by_name_and_platform_and_checked_against_its_digests() {
    let user = User::current(Project::new(&[]));
    let project = &user.project;
    pack(&user, "mkdir opt; echo 1 >opt/a");
    let foreign_platform = json!({"os": "linux", "architecture": "s390x"});
    let ours = add_image(project, json!({"os": "linux"}), &["../root.tar"]);
    let mut foreign = add_image(project, foreign_platform.clone(), &["../root.tar"]);
    foreign["platform"] = foreign_platform;
    let both = add_json(project, json!({"manifests": [foreign, ours]}));
    let astray = json!({"config": {"digest": "sha256:../../oci-layout"}, "layers": []});
    let astray = add_json(project, astray);
    write_index(
        project,
        &[("both", &both), ("ours", &ours), ("other", &foreign), ("astray", &astray)],
    );

    list(&user, "../oci").exits(16).logs("it has several images");
    list(&user, "../oci:absent").exits(16).logs(r#"it has no image "absent", only ["both", "#);
    list(&user, "../oci:other").exits(16).logs(r#"it is for ["linux/s390x"]"#);
    list(&user, "../oci:astray").exits(16).logs("is not a SHA-256 digest");
    list(&user, "../root.tar:ours").exits(16).logs("it holds no images");
    let layer = "../oci/blobs/sha256/$(sha256sum <../root.tar | cut -c-64)";
    project.shell(&format!("echo >>{layer}"));
    list(&user, "../oci:ours").exits(16).logs("so it is damaged");
    project.shell(&format!("cp ../root.tar {layer}"));
    list(&user, "../oci:both").succeeds().prints("a=1\n");
    list(&user, "../oci:ours").succeeds().logs("1 cache hits");
    let ran = user.belljar(&["build", "--rootfs=../oci:ours", "--provenance=-"]).succeeds();
    assert!(ran.stdout.contains(&ours["digest"].as_str().unwrap()["sha256:".len()..]));
}

#[test]
#[ignore = "needs umoci and skopeo"]
fn the_images_of_real_tools_have_what_those_unpack() {
    let user = User::current(Project::new(&[]));
    pack(&user, "mkdir -p opt/gone opt/emptied; echo 1 | tee opt/a opt/gone/a opt/emptied/a");
    user.project.shell(
        "cd ..; umoci init --layout oci; umoci new --image oci:1
         umoci insert --rootless --image oci:1 root /
         umoci unpack --rootless --image oci:1 bundle
         rm -r bundle/rootfs/opt/gone; echo 2 >bundle/rootfs/opt/a
         umoci repack --image oci:2 bundle
         mkdir new; echo 3 >new/b; umoci insert --rootless --opaque --image oci:2 new /opt/emptied
         umoci unpack --rootless --image oci:2 expected
         copy='skopeo --insecure-policy copy --quiet'
         $copy oci:oci:2 docker-archive:docker.tar:example.org/tools:2
         $copy --dest-compress-format zstd oci:oci:2 oci-archive:oci.tar",
    );
    for image in ["../expected/rootfs", "../oci:2", "../docker.tar", "../oci.tar"] {
        list(&user, image).succeeds().prints("a=2\nemptied\nemptied/b=3\n");
    }
}
