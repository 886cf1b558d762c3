//! What a filter knows of its keys' scopes.

use super::*;
use KeyScopes::{Empty, Mixed, Scoped, Unknown, Unscoped};

fn add(filter: &Filter, scope: &str) {
    filter.insert_batch(scope, &[1_u64], None, at(0)).unwrap();
}

fn with_scopes(layout: Layout, scopes: &[&str]) -> Filter {
    let filter = create(&windowed_in(layout, 100));
    scopes.iter().for_each(|scope| add(&filter, scope));
    filter
}

#[test]
fn the_kinds_of_key_last_through_a_file_of_the_same_version_and_end_with_a_clear() {
    let cases: [(&[_], _); _] =
        [(&[], Empty), (&["a", "b"], Scoped), (&[""], Unscoped), (&["a", ""], Mixed)];
    for layout in layouts() {
        for (scopes, expected) in cases {
            let filter = with_scopes(layout, scopes);
            let file = written(&filter, at(0));
            assert_eq!(file[8], if layout == Layout::Bloom { 1 } else { 2 });
            assert_eq!(filter.key_scopes(), expected);
            assert_eq!(read(&file, at(0)).unwrap().key_scopes(), expected);
            filter.clear(at(0));
            assert_eq!(filter.key_scopes(), Empty);
        }
    }
}

#[test]
fn keys_of_an_unknown_kind_keep_the_filter_from_claiming_one_kind_even_after_a_file() {
    for layout in layouts() {
        let filter = with_scopes(layout, &["a"]);
        filter.insert_batch("", &[KeyHash(7)], None, at(0)).unwrap();
        let loaded = read(&written(&filter, at(0)), at(0)).unwrap();
        for filter in [filter, loaded] {
            add(&filter, "a");
            assert_eq!(filter.key_scopes(), Unknown);
            add(&filter, "");
            assert_eq!(filter.key_scopes(), Mixed);
        }
    }
}

#[test]
fn an_item_may_bring_its_scope_and_keys_that_are_left_out_do_not_count() {
    let filter = with_scopes(Layout::Bloom, &[]);
    filter.insert_batch("", &[("a", 1_u64)], None, at(0)).unwrap();
    insert(&filter, 0..0, at(0));
    assert_eq!(insert_event(&filter, 1, -9 * HOUR, at(0)).unwrap().skipped_expired, 1);
    assert_eq!(filter.key_scopes(), Scoped);
}

#[test]
fn a_merge_has_the_kinds_of_all_its_filters_and_of_the_inserts_made_meanwhile() {
    for layout in layouts() {
        for (own, other, expected) in [("a", "b", Scoped), ("a", "", Mixed), ("", "a", Mixed)] {
            let filter = with_scopes(layout, &[own]);
            filter.merge(MergeOp::Union, &[&with_scopes(layout, &[other])], at(0)).unwrap();
            assert_eq!(filter.key_scopes(), expected);
        }
        let (filter, source) = (with_scopes(layout, &[]), with_scopes(layout, &["a"]));
        let merge = filter.prepare_merge(MergeOp::Union, &[&source], at(0)).unwrap();
        add(&filter, "");
        assert_eq!(filter.key_scopes(), Unscoped);
        merge.commit(at(0)).unwrap();
        assert_eq!(filter.key_scopes(), Mixed);
    }
}

#[test]
fn an_insert_that_outlasts_a_clear_is_noted() {
    let filter = Arc::new(with_scopes(Layout::Bloom, &["a"]));
    let shared = Arc::clone(&filter);
    during_next_insert(move || shared.clear(at(0)));
    add(&filter, "");
    assert_eq!((found(&filter, 1..2), filter.key_scopes()), (1, Unscoped));
}
