//! Listing the objects that a URL names.

use std::collections::BTreeMap;
use std::sync::Arc;

use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};

use super::Listing;
use super::file::{Input, Origin};
use crate::io::object_store::{Bucket, Object};
use crate::io::pattern::{Pattern, WILDCARDS};
use crate::limits::SOURCE_FILES_MAX;
use crate::source::error::{Error, Reason};

/// Lists an object, a folder or a glob.
pub(super) fn list(
    bucket: &Arc<Bucket>,
    key: &str,
    listing: &mut Listing<'_>,
) -> Result<(), Error> {
    if let Some((folder, pattern)) = Pattern::split(key).map_err(Reason::Options)? {
        let prefix = key.split(WILDCARDS).next().unwrap_or_default();
        let matches = |path: &str| {
            path == key || path.strip_prefix(folder).is_some_and(|path| pattern.matches(path))
        };
        return list_prefix(bucket, prefix, matches, listing);
    }
    let is_folder = key.is_empty() || key.ends_with('/');
    let object = if is_folder { None } else { head(bucket, key)? };
    // Some stores answer for a folder as for an empty object.
    if let Some(object) = object.clone().filter(|object| object.size > 0) {
        return listing.push(input(bucket, object));
    }
    let prefix = if is_folder { key.into() } else { format!("{key}/") };
    let pattern = Pattern::default();
    let matches = |path: &str| path.strip_prefix(&prefix).is_some_and(|p| pattern.matches(p));
    let before = listing.inputs.len();
    list_prefix(bucket, &prefix, matches, listing)?;
    match object {
        Some(empty) if listing.inputs.len() == before => listing.push(input(bucket, empty)),
        _ => Ok(()),
    }
}

/// The object with exactly this key, if there is one.
fn head(bucket: &Bucket, key: &str) -> Result<Option<ObjectMeta>, Error> {
    use object_store::Error::{NotFound, PermissionDenied};
    let key = key.to_owned();
    let request = bucket.start(|store| async move {
        match store.head(&Path::parse(key)?).await {
            // The key may be a folder: a policy that allows only `logs/*` denies `logs` itself.
            Err(NotFound { .. } | PermissionDenied { .. }) => Ok(None),
            answer => answer.map(Some),
        }
    });
    Ok(request.wait()?)
}

fn list_prefix(
    bucket: &Arc<Bucket>,
    prefix: &str,
    matches: impl Fn(&str) -> bool,
    listing: &mut Listing<'_>,
) -> Result<(), Error> {
    // Some stores list a folder as an empty object. So empty objects are held back here, and are
    // dropped if another object turns up under their name.
    let mut empty: BTreeMap<String, ObjectMeta> = BTreeMap::new();
    let is_complete = bucket.list(prefix, true, |object| {
        let path = object.location.as_ref();
        for (slash, _) in path.match_indices('/') {
            empty.remove(&path[..slash]);
        }
        match object.size {
            _ if !matches(path) => {}
            0 if empty.len() < SOURCE_FILES_MAX => drop(empty.insert(path.into(), object)),
            _ => listing.push(input(bucket, object))?,
        }
        Ok::<_, Error>(())
    })?;
    if !is_complete {
        return Err(Reason::TooManyFiles.into());
    }
    empty.into_values().try_for_each(|object| listing.push(input(bucket, object)))
}

fn input(bucket: &Arc<Bucket>, listed: ObjectMeta) -> Input {
    Input { size: Some(listed.size), origin: Origin::Remote(Object::new(bucket, listed), None) }
}
