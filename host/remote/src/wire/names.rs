//! How objects are named in messages, for both ends.
//!
//! In justbuild's variant of the protocol, a git id is preceded by a byte that says whether it is
//! a blob's or a tree's, and its size is zero where that is not known.

use anyhow::{Context, Result, bail, ensure};
use belljar_store::{Kind, Object, Scheme};

use super::re;

pub fn digest(Object { hash, size, kind }: Object) -> re::Digest {
    let marker = match (hash.scheme(), kind) {
        (Scheme::Compatible, _) => "",
        (Scheme::Git, Kind::Tree) => "74",
        (Scheme::Git, _) => "62",
    };
    re::Digest { hash: format!("{marker}{hash}"), size_bytes: size.cast_signed() }
}

/// Returns the object that a digest names: a file, unless it is a git id marked as a tree's.
pub fn object(scheme: Scheme, digest: &re::Digest) -> Result<Object> {
    let re::Digest { hash, size_bytes } = digest;
    let (kind, hash) = match (scheme, hash.split_at_checked(2)) {
        (Scheme::Compatible, _) => (Kind::File, &**hash),
        (Scheme::Git, Some(("62", id))) if id.len() == 40 => (Kind::File, id),
        (Scheme::Git, Some(("74", id))) if id.len() == 40 => (Kind::Tree, id),
        (Scheme::Git, _) => bail!("{hash:?} is not a git id with a marker; is --compatible meant?"),
    };
    let size = u64::try_from(*size_bytes).ok().context("a digest's size is negative")?;
    Ok(Object { hash: scheme.parse(hash)?, size, kind })
}

/// Returns the object that a digest names, in a place where only an object of this kind can stand.
pub fn object_of(scheme: Scheme, kind: Kind, digest: Option<&re::Digest>) -> Result<Object> {
    let found = object(scheme, digest.context("a digest is missing")?)?;
    let fits = scheme == Scheme::Compatible || (found.kind == Kind::Tree) == (kind == Kind::Tree);
    ensure!(fits, "{found} stands where an object of type {} must", kind.letter());
    Ok(Object { kind, ..found })
}

/// Returns the name under which `ByteStream` reads an object.
pub fn read_resource(instance: &str, object: Object) -> String {
    let re::Digest { hash, size_bytes } = digest(object);
    let slash = if instance.is_empty() { "" } else { "/" };
    format!("{instance}{slash}blobs/{hash}/{size_bytes}")
}

/// Returns a unique name for one upload.
pub fn write_resource(instance: &str, object: Object) -> String {
    let slash = if instance.is_empty() { "" } else { "/" };
    format!("{instance}{slash}uploads/{}/{}", uuid(), read_resource("", object))
}

/// Returns the object in a resource's name. No part of an instance's name may be `blobs`.
pub fn parse_resource(scheme: Scheme, name: &str) -> Result<Object> {
    let mut parts = name.split('/').skip_while(|part| *part != "blobs").skip(1);
    let (Some(hash), Some(Ok(size_bytes))) = (parts.next(), parts.next().map(str::parse)) else {
        bail!("the resource's name {name:?} does not have blobs/HASH/SIZE in it");
    };
    object(scheme, &re::Digest { hash: hash.to_owned(), size_bytes })
}

/// Returns a random UUID, of version 4.
pub fn uuid() -> String {
    let bits = fastrand::u128(..) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62;
    let digits = format!("{bits:032x}");
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resources_name_their_objects() {
        for scheme in [Scheme::Git, Scheme::Compatible] {
            let file = scheme.object(Kind::File, b"content");
            for instance in ["", "main", "projects/p/instances/i"] {
                for name in [read_resource(instance, file), write_resource(instance, file)] {
                    assert!(name.starts_with(instance) && !name.starts_with('/'));
                    assert_eq!(parse_resource(scheme, &name).unwrap(), file);
                }
            }
        }
    }

    #[test]
    fn a_git_id_is_marked() {
        let tree = Scheme::Git.object(Kind::Tree, b"");
        assert_eq!(digest(tree).hash, "744b825dc642cb6eb9a060e54bf8d69288fbee4904");
        assert_eq!(object(Scheme::Git, &digest(tree)).unwrap(), tree);
        assert!(object_of(Scheme::Git, Kind::File, Some(&digest(tree))).is_err());
        assert!(object(Scheme::Compatible, &digest(tree)).is_err());
    }
}
