//! Unions, and other operations in which keys can collide. A result shares an operand if it can.

use std::cmp::Ordering;
use std::convert::Infallible;

use belljar_path as path;

use super::map::compare;
use super::{Map, MapEntry, Str, Value};

/// A map with fewer entries is cheaper to copy than to share.
const MIN_BASE_ENTRIES: usize = 16;

/// A union copies up to so many entries that a map has beside its base. A map with more is
/// flattened, once, and becomes the base itself.
const MAX_COPIED_ENTRIES: usize = 16;

/// Two different values under one key.
pub struct KeyConflict {
    pub key: Str,
    pub first: Value,
    pub second: Value,
}

impl Map {
    /// At equal keys the last map wins.
    pub fn union(maps: &[&Map]) -> Map {
        let Ok(map) = union(maps, &|_, _| Ok::<_, Infallible>(()));
        map
    }

    /// At equal keys the values must be equal.
    pub fn disjoint_union(maps: &[&Map]) -> Result<Map, KeyConflict> {
        union(maps, &|first, second| require_equal(first, second))
    }

    /// Entries with equal keys must have equal values, without names in them.
    pub fn from_disjoint(mut entries: Vec<MapEntry>) -> Result<Map, KeyConflict> {
        if !entries.is_sorted_by(|a, b| compare(&a.0, &b.0).is_lt()) {
            entries.sort_by(|a, b| compare(&a.0, &b.0));
            for pair in entries.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
                if pair[0].1.has_name() || pair[0].1 != pair[1].1 {
                    return Err(clash(&pair[0], &pair[1]));
                }
            }
            entries.dedup_by(|a, b| a.0 == b.0);
        }
        Ok(Map::from_sorted(entries))
    }

    /// Reads the keys as paths, and moves them into `subdir`. If `flat`, only base names are kept.
    pub fn to_subdir(&self, subdir: &str, flat: bool) -> Result<Map, KeyConflict> {
        let is_top = subdir.is_empty() || subdir == path::TOP;
        if self.is_empty() || is_top && !flat && self.keys().all(|key| path::is_plain(key)) {
            return Ok(self.clone());
        }
        let mut buffer = path::join(if is_top { "" } else { subdir }, "");
        let prefix = buffer.len();
        let entry = |(key, value): &MapEntry| {
            let key = if flat { path::basename(key) } else { key };
            buffer.truncate(prefix);
            buffer.push_str(key);
            let moved = if key.starts_with('/') { key } else { &buffer };
            (Str::from(&*path::normalise(moved)), value.clone())
        };
        Map::from_disjoint(self.entries().iter().map(entry).collect())
    }
}

fn require_equal(first: &MapEntry, second: &MapEntry) -> Result<(), KeyConflict> {
    if first.1 == second.1 { Ok(()) } else { Err(clash(first, second)) }
}

fn clash(first: &MapEntry, second: &MapEntry) -> KeyConflict {
    KeyConflict { key: first.0.clone(), first: first.1.clone(), second: second.1.clone() }
}

/// `overlap` is called whenever an entry is about to replace an earlier one, and may refuse.
fn union<E>(
    maps: &[&Map],
    overlap: &impl Fn(&MapEntry, &MapEntry) -> Result<(), E>,
) -> Result<Map, E> {
    let Some(&largest) = maps.iter().max_by_key(|map| map.len()) else {
        return Ok(Map::default());
    };
    let is_other = |map: &&&Map| !map.is_empty() && map.address() != largest.address();
    let others = maps.iter().filter(is_other).fold(0, |sum, map| map.len().saturating_add(sum));
    if others == 0 {
        return Ok(largest.clone());
    }
    if largest.len() >= MIN_BASE_ENTRIES
        && others <= largest.len() / 4
        && let Some(map) = union_on_base(maps, largest, overlap)?
    {
        return Ok(map);
    }
    let mut runs: Vec<_> = maps.iter().flat_map(|map| map.runs()).collect();
    runs.retain(|run| !run.is_empty());
    runs.dedup_by(|a, b| std::ptr::eq(*a, *b));
    let merged = merge(&runs, overlap)?;
    let is_unchanged = |(new, old): (&&MapEntry, &MapEntry)| new.1.is_identical(&old.1);
    if merged.len() == largest.own().len() && merged.iter().zip(largest.own()).all(is_unchanged) {
        return Ok(largest.clone());
    }
    Ok(Map::from_sorted(merged.into_iter().cloned().collect()))
}

/// Makes the union without copying `largest`, unless another map competes with it for a key.
fn union_on_base<E>(
    maps: &[&Map],
    largest: &Map,
    overlap: &impl Fn(&MapEntry, &MapEntry) -> Result<(), E>,
) -> Result<Option<Map>, E> {
    let (base, copied) = match largest.base() {
        Some(base) if largest.own().len() <= MAX_COPIED_ENTRIES => (base, largest.own()),
        _ => (largest.flat(), &[][..]),
    };
    let mut runs = Vec::with_capacity(maps.len());
    for map in maps {
        match map.address() == largest.address() {
            true => runs.push(copied),
            false => runs.extend(map.runs()),
        }
    }
    runs.retain(|run| !run.is_empty());
    let merged = merge(&runs, overlap)?;
    let mut own = Vec::with_capacity(merged.len());
    for entry in merged {
        let is_copied = copied.as_ptr_range().contains(&std::ptr::from_ref(entry));
        match if is_copied { None } else { base.get(&entry.0) } {
            None => own.push(entry.clone()),
            Some(value) if value.is_identical(&entry.1) => {}
            Some(_) => return Ok(None),
        }
    }
    Ok(Some(if own.is_empty() { base.clone() } else { Map::new(own, Some(base.clone())) }))
}

fn merge<'a, E>(
    runs: &[&'a [MapEntry]],
    overlap: &impl Fn(&MapEntry, &MapEntry) -> Result<(), E>,
) -> Result<Vec<&'a MapEntry>, E> {
    match runs {
        [] => Ok(Vec::new()),
        [run] => Ok(run.iter().collect()),
        [earlier, later] => merge_two(earlier.iter(), later.iter(), overlap),
        _ => {
            let (earlier, later) = runs.split_at(runs.len() / 2);
            let (earlier, later) = (merge(earlier, overlap)?, merge(later, overlap)?);
            merge_two(earlier.into_iter(), later.into_iter(), overlap)
        }
    }
}

fn merge_two<'a, E>(
    mut earlier: impl ExactSizeIterator<Item = &'a MapEntry>,
    mut later: impl ExactSizeIterator<Item = &'a MapEntry>,
    overlap: &impl Fn(&MapEntry, &MapEntry) -> Result<(), E>,
) -> Result<Vec<&'a MapEntry>, E> {
    let mut merged = Vec::with_capacity(earlier.len() + later.len());
    let mut heads = (earlier.next(), later.next());
    while let (Some(first), Some(second)) = heads {
        let order = compare(&first.0, &second.0);
        merged.push(if order.is_lt() { first } else { second });
        match order {
            Ordering::Less => heads.0 = earlier.next(),
            Ordering::Greater => heads.1 = later.next(),
            Ordering::Equal => {
                overlap(first, second)?;
                heads = (earlier.next(), later.next());
            }
        }
    }
    merged.extend(heads.0.or(heads.1));
    merged.extend(earlier);
    merged.extend(later);
    Ok(merged)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    type Model = BTreeMap<Str, u32>;

    fn model(map: &Map) -> Model {
        let entry = |(key, value): &MapEntry| (key.clone(), value.as_artifact().unwrap());
        map.entries().iter().map(entry).collect()
    }

    fn random_map(random: &mut fastrand::Rng) -> Map {
        let length = random.choice([0, 1, 1, 2, 5, 40, 200]).unwrap();
        let entry = |_| {
            let key = random.u32(..1000);
            let artifact = if random.u32(..50) == 0 { random.u32(..) } else { key };
            (format!("a/long/prefix/{key}").into(), Value::Artifact(artifact))
        };
        (0..length).map(entry).collect()
    }

    #[test]
    fn unions_agree_with_a_plain_map() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut pool: Vec<_> = (0..20).map(|_| random_map(&mut random)).collect();
        let (mut shared, mut clashes) = (0, 0);
        for _ in 0..2000 {
            let maps: Vec<_> =
                (0..random.usize(..5)).map(|_| random.choice(&pool).unwrap()).collect();
            let (union, disjoint) = (Map::union(&maps), Map::disjoint_union(&maps));
            let (mut expected, mut clash) = (Model::new(), false);
            for (key, value) in maps.iter().flat_map(|map| model(map)) {
                clash |= expected.insert(key, value).is_some_and(|earlier| earlier != value);
            }
            assert_eq!((model(&union), union.len()), (expected.clone(), expected.len()));
            assert!(
                expected
                    .iter()
                    .all(|(key, value)| union.get(key) == Some(&Value::Artifact(*value)))
            );
            assert_eq!(disjoint.ok().as_ref().map(model), (!clash).then_some(expected));
            shared += usize::from(union.base().is_some());
            clashes += usize::from(clash);
            pool[random.usize(..10)] = union;
            pool[random.usize(..20)] = random_map(&mut random);
        }
        assert!(shared > 100 && clashes > 100, "{shared} unions had a base, {clashes} clashed");
    }
}
