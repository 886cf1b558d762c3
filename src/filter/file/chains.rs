//! The part of a filter file's header that describes its slots. Version 2 added it.

use bytes::{Buf, BufMut};

use crate::bloom::Packing;
use crate::bloom::slots::{TableShape, Tag};
use crate::filter::Millis;
use crate::filter::format::Malformed;
use crate::filter::slot_plan::tag_bits_for;
use crate::filter::slots::saved::{SavedChain, SavedTable};
use crate::filter::window::MILLIS_MAX;
use crate::limits::{SLOT_GENERATIONS_MAX, TABLES_MAX};

const TAG_BITS_MAX: u32 = tag_bits_for(SLOT_GENERATIONS_MAX);
/// Every table may be a chain of its own, with all its tags in use.
pub(super) const CHAINS_BYTES_MAX: usize = 4 + TABLES_MAX * (16 + 48 + (18 << TAG_BITS_MAX));

const FLAG_OWN: u16 = 1;
const FLAG_HAS_KEYS: u16 = 2;
const FLAG_GROWN: u16 = 1;
const FLAG_OVERFILLED: u16 = 2;

/// A generation's end, and the time that it must stay beyond that after a jump of the wall clock.
pub(super) type StoredGeneration = (Millis, Millis);
pub(super) type StoredChain = SavedChain<StoredGeneration>;

pub(super) fn put_chains(body: &mut Vec<u8>, chains: &[StoredChain]) {
    let flag = |flag, is_set| if is_set { flag } else { 0 };
    let put_generation = |body: &mut Vec<u8>, (end, delay)| {
        body.put_i64_le(end);
        body.put_i64_le(delay);
    };
    body.put_u32_le(chains.len() as u32);
    for chain @ SavedChain { is_own, has_keys, live, expired, tables } in chains {
        body.put_u16_le(flag(FLAG_OWN, *is_own) | flag(FLAG_HAS_KEYS, *has_keys));
        for field in [chain.tag_bits() as usize, live.len(), expired.len(), tables.len()] {
            body.put_u16_le(field as u16);
        }
        for &(tag, generation) in live {
            body.put_u16_le(tag);
            put_generation(body, generation);
        }
        expired.iter().for_each(|&tag| body.put_u16_le(tag));
        for &SavedTable { shape, grown_for, overfilled_for } in tables {
            body.put_u64_le(shape.lines);
            body.put_u32_le(shape.level);
            body.put_u16_le(shape.packing.slots_per_word as u16);
            body.put_u16_le(
                flag(FLAG_GROWN, grown_for.is_some())
                    | flag(FLAG_OVERFILLED, overfilled_for.is_some()),
            );
            grown_for.into_iter().chain(overfilled_for).for_each(|it| put_generation(body, it));
        }
    }
}

/// Every field is checked, since a file that was made by hand can have valid checksums too.
pub(super) fn get_chains(body: &mut &[u8], has_own: bool) -> Result<Vec<StoredChain>, Malformed> {
    let chains: Vec<_> =
        (0..body.try_get_u32_le()?).map(|_| get_chain(body)).collect::<Result<_, _>>()?;
    let others = chains.iter().skip(has_own.into());
    Malformed::unless(
        others.clone().all(|chain| !chain.is_own),
        "a chain of tables is out of place",
    )?;
    // A filter that has no chain of its own yet must be able to open one.
    let lacks_own = chains.first().is_none_or(|chain| !chain.is_own);
    let tables =
        chains.iter().map(|chain| chain.tables.len()).sum::<usize>() + usize::from(lacks_own);
    Malformed::unless(tables <= TABLES_MAX, "it has too many tables")?;
    Ok(chains)
}

fn get_chain(body: &mut &[u8]) -> Result<StoredChain, Malformed> {
    let mut field = || body.try_get_u16_le();
    let (flags, tag_bits, [live, expired, tables]) =
        (field()?, u32::from(field()?), [field()?, field()?, field()?]);
    Malformed::unless(flags & !(FLAG_OWN | FLAG_HAS_KEYS) == 0, "it has unknown flags")?;
    Malformed::unless(tag_bits <= TAG_BITS_MAX, "its tags are too wide")?;

    let mut is_taken = vec![false; 1 << tag_bits];
    let mut get_tag = |body: &mut &[u8]| -> Result<Tag, Malformed> {
        let tag = body.try_get_u16_le()?;
        let was_taken =
            is_taken.get_mut(usize::from(tag)).is_none_or(|it| std::mem::replace(it, true));
        Malformed::unless(!was_taken, "a tag is out of range, or listed twice").map(|()| tag)
    };
    let live = (0..live)
        .map(|_| Ok((get_tag(body)?, get_generation(body)?)))
        .collect::<Result<_, Malformed>>()?;
    let expired = (0..expired).map(|_| get_tag(body)).collect::<Result<_, _>>()?;
    let tables: Vec<_> =
        (0..tables).map(|_| get_table(body, tag_bits)).collect::<Result<_, _>>()?;
    let is_first = |table: &SavedTable<_>| table.shape.level == 0 && table.grown_for.is_none();
    Malformed::unless(tables.first().is_some_and(is_first), "a chain lacks its first table")?;
    Ok(SavedChain {
        is_own: flags & FLAG_OWN != 0,
        has_keys: flags & FLAG_HAS_KEYS != 0,
        live,
        expired,
        tables,
    })
}

fn get_table(body: &mut &[u8], tag_bits: u32) -> Result<SavedTable<StoredGeneration>, Malformed> {
    let (lines, level) = (body.try_get_u64_le()?, body.try_get_u32_le()?);
    let packing = Packing::new(body.try_get_u16_le()?.into(), tag_bits);
    let shape = packing.and_then(|packing| TableShape::new(lines, packing, level).ok());
    let shape = shape.ok_or(Malformed("a table's size is out of range"))?;
    let flags = body.try_get_u16_le()?;
    Malformed::unless(flags & !(FLAG_GROWN | FLAG_OVERFILLED) == 0, "it has unknown flags")?;
    let mut get_if = |flag| (flags & flag != 0).then(|| get_generation(body)).transpose();
    Ok(SavedTable {
        shape,
        grown_for: get_if(FLAG_GROWN)?,
        overfilled_for: get_if(FLAG_OVERFILLED)?,
    })
}

fn get_generation(body: &mut &[u8]) -> Result<StoredGeneration, Malformed> {
    let (end, delay) = (body.try_get_i64_le()?, body.try_get_i64_le()?);
    let is_sound = (-MILLIS_MAX..=MILLIS_MAX).contains(&end) && (0..=MILLIS_MAX).contains(&delay);
    Malformed::unless(is_sound, "a generation's time is out of range").map(|()| (end, delay))
}
