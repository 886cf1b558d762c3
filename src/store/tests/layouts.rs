//! A filter keeps its layout until a rebuild names another.

use super::rebuilds::{forced, rebuild, refusal, rows};
use super::*;

/// A spec whose default layout is slots.
fn hourly_for_a_day() -> Spec {
    Spec::new(10_000).with_retention(24 * HOUR).with_rotate_every(HOUR).with_seed(1)
}

#[test]
fn nothing_but_a_rebuild_that_names_another_changes_a_stored_layout() {
    let short = hourly_for_a_day().with_retention(2 * HOUR);
    for (spec, own, other) in
        [(hourly_for_a_day(), Layout::Bloom, Layout::Slots), (short, Layout::Slots, Layout::Bloom)]
    {
        let (disk, store) = holding("f", &spec.clone().with_layout(own), 0..100);
        store.create("default", &spec).unwrap();
        assert_eq!(layout_of(&store, "default"), other);

        assert!(!store.create("f", &spec).unwrap().1);
        let refused = refusal(store.create("f", &spec.clone().with_layout(other)));
        assert!(refused.contains(&format!("its layout is {own}, not {other}")), "{refused}");
        assert_eq!(store.declare("f", &spec, false), Ok(None));
        store.update("f", Update { no_grow: Some(true), ..Update::default() }).unwrap();
        store.clear("f").unwrap();
        let store = after_power_cut(store, &disk);
        store.merge("f", MergeOp::Union, &["default".into()]).unwrap();
        rebuild(&store, &forced(), 0..100).unwrap();
        let declared = Some(Declaration { spec: &spec, source: 1 });
        store.rebuild("f", &forced(), declared, |loader| loader.load(&rows(0..100, None))).unwrap();
        store.restore("copy", false, &exported(&store, "f").unwrap()[..]).unwrap();
        store.checkpoint().unwrap();
        let store = after_power_cut(store, &disk);
        assert_eq!(["f", "copy"].map(|name| layout_of(&store, name)), [own; 2]);

        let options = RebuildOptions { layout: Some(other), ..forced() };
        let feed = |loader: &mut Loader<'_>| {
            insert(&store, "f", 100..200)?;
            loader.load(&rows(0..100, None))
        };
        store.rebuild("f", &options, None, feed).unwrap();
        insert(&store, "f", 200..300).unwrap();
        let store = after_power_cut(store, &disk);
        assert_eq!((layout_of(&store, "f"), found(&store, "f", 0..300)), (other, 300));
    }
}

#[test]
fn a_declared_layout_takes_effect_with_the_next_rebuild() {
    let (_disk, store) = holding("f", &windowed(100, Layout::Bloom), 0..10);
    // Slots need a window, so a declaration without one must not inherit them.
    for (spec, field, layout) in [
        (windowed(100, Layout::Slots), "layout", Layout::Slots),
        (strict(100), "retention", Layout::Bloom),
    ] {
        assert_eq!(store.declare("f", &spec, true).unwrap().unwrap().field, field);
        let declared = Some(Declaration { spec: &spec, source: 1 });
        store.rebuild("f", &forced(), declared, |loader| loader.load(&rows(0..10, None))).unwrap();
        assert_eq!((layout_of(&store, "f"), found(&store, "f", 0..20)), (layout, 10));
        assert_eq!(store.declare("f", &spec, true), Ok(None));
    }
}
