//! What replicas know of their keys' scopes.

use super::*;
use crate::filter::KeyScopes::{Mixed, Scoped, Unscoped};
use crate::store::tests::removals::see;
use crate::store::tests::scopes::{import, scopes};
use crate::store::tests::strict;

#[test]
fn replicas_agree_after_inserts_and_after_an_upload_with_inserts_in_its_course() {
    let pair = Pair::new(None);
    pair.roomy.create("f", &strict(100)).unwrap();
    import(&pair.roomy, &["u", "v"]);
    assert_eq!(pair.both().map(scopes), [Scoped; 2]);

    let cases: [(_, &[_], _); _] =
        [("", &["", ""], Unscoped), ("u", &["u", "v"], Scoped), ("u", &["u", ""], Mixed)];
    for (source, meanwhile, expected) in cases {
        let (store, mut rows) = (Arc::clone(&pair.roomy.0), Rows::default());
        rows.push(source, "1", None);
        pair.roomy
            .rebuild("f", &forced(), None, |loader| {
                AFTER_BEGIN.set(Some(Box::new(move || {
                    meanwhile.iter().for_each(|scope| drop(see(&store, scope, 0..1)));
                })));
                loader.load(&rows)
            })
            .unwrap();
        assert_eq!(pair.both().map(scopes), [expected; 2]);
    }
}
