//! Lookups of ids against those of text. An id is hashed as its decimal spelling, and XXH3 has other
//! steps for up to 8 digits, for up to 16, and for more.

use bloomgate::filter::Filter;

use crate::contest::{Lookup, in_batches, race_lookups};
use crate::filters::Contender;
use crate::keys::ID_LENGTHS;
use crate::lookups::batched;
use crate::{BATCH_KEYS, Scale, table};

pub(crate) fn run(scale: Scale) {
    let names = ID_LENGTHS.map(|(name, _)| name);
    table::start(
        "Lookups of ids, in ns per key and time against text:",
        &[&["Filter", "Text of 16 bytes"], &names[..]].concat(),
    );
    for size in scale.keys {
        let filter = &Filter::full(size);
        let on_ids = |length: usize| -> Lookup {
            Box::new(move |keys| {
                in_batches(&keys.ids_by_length[length], BATCH_KEYS, |batch, out| {
                    filter.contains_batch("", batch, out)
                })
            })
        };
        let mut cases: Vec<_> =
            [batched(filter)].into_iter().chain((0..names.len()).map(on_ids)).collect();
        let nanos: Vec<_> =
            race_lookups(scale.rounds, &mut cases).iter().map(|it| it.nanos_per_key).collect();
        let cell =
            |own: &f64| format!("{} ({})", table::figure(*own), table::ratio(own / nanos[0]));
        let cells: Vec<_> = [table::keys(size)].into_iter().chain(nanos.iter().map(cell)).collect();
        table::row(&cells.iter().map(String::as_str).collect::<Vec<_>>());
    }
}
