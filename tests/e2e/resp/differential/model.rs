//! What one server's keys hold, by its own replies. Two servers have different false positives, so
//! each one's flags and counts are judged here, and then blanked for the comparison.

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::time::UNIX_EPOCH;

use crate::resp::client::{Reply, Text};

pub(super) const FULL: &str = "ERR non scaling filter is full";
/// An error's own words, and the start of a key that it repeats.
const SHOWN_BYTES: usize = 40;
/// bloomgate answers 1 for a new item even if others in its batch have set all its bits, and does not
/// count it. With no more items than this, that is too rare to matter.
const CROWDED_ITEMS: i64 = 30;
const DEFAULT_CAPACITY: usize = 100;

#[derive(Clone, Default)]
pub(super) struct Key {
    pub(super) items: BTreeSet<Text>,
    /// As it was created.
    capacity: usize,
    /// The adds that answered 1.
    count: i64,
    /// Whether an add may have met a false positive, so that the key fills later than it would have.
    pub(super) is_behind: bool,
    /// Whether its expiry was counted from the moment at which a command arrived.
    pub(super) has_lifetime: bool,
}

#[derive(Default)]
pub(super) struct Model {
    pub(super) keys: BTreeMap<Text, Key>,
    /// Answers about an item that its key had, and about one that it lacked.
    pub(super) present: u64,
    pub(super) absent: u64,
    pub(super) false_positives: u64,
}

pub(super) fn name(command: &[Text]) -> String {
    String::from_utf8_lossy(&command[0].0).to_uppercase()
}

impl Model {
    /// Takes in a reply, and blanks the parts in which servers may differ. `has_grown` is whether the
    /// key may have grown on either server.
    pub(super) fn judge(
        &mut self,
        command: &[Text],
        reply: &mut Reply,
        has_grown: bool,
    ) -> Result<(), String> {
        let name = name(command);
        match (&*name, &command[1..], reply) {
            (_, _, Reply::Error(text)) if text.starts_with("ERR Unsupported option") => {
                text.truncate(SHOWN_BYTES)
            }
            (_, _, Reply::Error(_)) => {}
            ("BF.RESERVE", [key, _, capacity, ..], _) => self.create(key, Some(capacity))?,
            ("BF.ADD" | "BF.MADD", [key, items @ ..], reply) => {
                self.create(key, None)?;
                self.add(key, items, reply)?;
            }
            ("BF.INSERT", [key, rest @ ..], reply) => {
                let place = |word| rest.iter().position(|it| it.0.eq_ignore_ascii_case(word));
                let items = &rest[place(b"ITEMS").ok_or("it has no items")? + 1..];
                self.create(key, place(b"CAPACITY").map(|place| &rest[place + 1]))?;
                self.add(key, items, reply)?;
            }
            ("BF.EXISTS" | "BF.MEXISTS", [key, items @ ..], reply) => {
                for (item, flag) in items.iter().zip(parts(reply)) {
                    self.answered(key, item, take_flag(flag)?)?;
                }
            }
            ("BF.CARD", [key], count) => self.counted(key, count)?,
            ("BF.INFO", [key, field @ ..], reply) => {
                self.described(key, field.first(), reply, has_grown)?
            }
            ("DEL" | "UNLINK", keys, _) => self.keys.retain(|key, _| !keys.contains(key)),
            ("RENAME", [from, to], _) => {
                let moved = self.keys.remove(from).ok_or("there was no such key")?;
                self.keys.insert(to.clone(), moved);
            }
            (
                "EXPIRE" | "PEXPIRE" | "EXPIREAT" | "PEXPIREAT",
                [key, time, ..],
                Reply::Integer(1),
            ) => {
                let has_lifetime = !name.ends_with("AT");
                let now = UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed();
                self.keys.get_mut(key).ok_or("there was no such key")?.has_lifetime = has_lifetime;
                if number::<i64>(time)? <= if has_lifetime { 0 } else { now } {
                    self.keys.remove(key);
                }
            }
            ("KEYS", _, Reply::Array(keys)) => keys.sort_by(|a, b| a.bytes().cmp(b.bytes())),
            ("MEMORY", _, Reply::Integer(bytes @ 1..)) => *bytes = 1,
            ("BF.SCANDUMP", _, Reply::Array(parts)) => {
                if let [Reply::Integer(cursor @ 1..), Reply::Bulk(chunk)] = &mut parts[..] {
                    (*cursor, *chunk) = (1, Text(Vec::new()));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn answered(&mut self, key: &Text, item: &Text, maybe: bool) -> Result<(), String> {
        match self.keys.get(key).filter(|key| !key.items.is_empty()) {
            Some(key) if key.items.contains(item) => {
                self.present += 1;
                return if maybe { Ok(()) } else { Err(format!("A FALSE ABSENT for {item:?}")) };
            }
            None if maybe => return Err(format!("an empty key has {item:?}")),
            None => {}
            Some(_) => self.absent += 1,
        }
        self.false_positives += u64::from(maybe);
        Ok(())
    }

    fn create(&mut self, key: &Text, capacity: Option<&Text>) -> Result<(), String> {
        let capacity = capacity.map_or(Ok(DEFAULT_CAPACITY), number)?;
        self.keys.entry(key.clone()).or_insert(Key { capacity, ..Key::default() });
        Ok(())
    }

    fn add(&mut self, name: &Text, items: &[Text], reply: &mut Reply) -> Result<(), String> {
        for (item, flag) in items.iter().zip(parts(reply)) {
            if flag.code().is_none() {
                let is_new = take_flag(flag)?;
                self.answered(name, item, !is_new)?;
                let key = self.keys.get_mut(name).unwrap();
                key.is_behind |= key.items.insert(item.clone()) && !is_new;
                key.count += i64::from(is_new);
                key.is_behind |= key.count > CROWDED_ITEMS;
            } else if self.keys[name].items.contains(item) {
                return Err(format!("{item:?} was refused, though the key has it"));
            }
        }
        Ok(())
    }

    fn counted(&self, key: &Text, reply: &mut Reply) -> Result<(), String> {
        let count = self.keys.get(key).map_or(0, |key| key.count);
        let hidden = if count > CROWDED_ITEMS { 2 + count / 50 } else { 0 };
        let shown = std::mem::replace(reply, Reply::Null).integer();
        let is_right = (count - hidden..=count).contains(&shown);
        if is_right { Ok(()) } else { Err(format!("{count} adds have answered 1")) }
    }

    fn described(
        &self,
        key: &Text,
        field: Option<&Text>,
        reply: &mut Reply,
        has_grown: bool,
    ) -> Result<(), String> {
        let values: Vec<_> = match reply {
            Reply::Map(pairs) => pairs.iter_mut().map(|(_, value)| value).collect(),
            Reply::Array(flat) if field.is_none() => flat.iter_mut().skip(1).step_by(2).collect(),
            reply => parts(reply).iter_mut().collect(),
        };
        let all = ["CAPACITY", "SIZE", "FILTERS", "ITEMS"].map(String::from);
        let fields = field.map_or(all.into(), |field| vec![name(std::slice::from_ref(field))]);
        for (field, value) in fields.iter().zip(values) {
            match (&**field, value) {
                ("ITEMS", count) => self.counted(key, count)?,
                ("SIZE", Reply::Integer(bytes @ 1..)) => *bytes = 1,
                ("CAPACITY" | "FILTERS", Reply::Integer(value @ 1..)) if has_grown => {
                    *value = 1;
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn has_grown(&self, key: &Text) -> bool {
        self.keys.get(key).is_some_and(|key| key.items.len() > key.capacity)
    }
}

fn number<T: FromStr>(text: &Text) -> Result<T, String> {
    String::from_utf8_lossy(&text.0).parse().map_err(|_| format!("{text:?} is no number"))
}

/// An array's elements, or the reply itself.
pub(super) fn parts(reply: &mut Reply) -> &mut [Reply] {
    match reply {
        Reply::Array(parts) => parts,
        reply => std::slice::from_mut(reply),
    }
}

/// Leaves a "no" of the same protocol.
fn take_flag(reply: &mut Reply) -> Result<bool, String> {
    match reply {
        Reply::Boolean(flag) => Ok(std::mem::take(flag)),
        Reply::Integer(flag @ (0 | 1)) => Ok(std::mem::take(flag) == 1),
        _ => Err(format!("{reply:?} is no flag")),
    }
}
