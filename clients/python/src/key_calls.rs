//! The calls about keys. `python/bloomgate/_calls.py` has their docs.

use bloomgate::bindings::add_up;
use bloomgate::client::{self, Batch, Outcomes, Removed, RowsInserted};
use pyo3::prelude::*;

use crate::call::{Call, NONE};
use crate::keys::{Keys, Scope, names, with_items};
use crate::results::{Answers, Record, all};
use crate::table::Table;
use crate::time::Time;

type Any<'py> = Bound<'py, PyAny>;

#[pyfunction]
pub(crate) fn contains(
    filter: String,
    items: &Any<'_>,
    scope: Scope,
    token: String,
) -> PyResult<Call> {
    let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
    Ok(Call::new(move |client| async move {
        let answers =
            with_items!(keys, |items| client.contains_after(&filter, &scope, items, &token).await);
        Ok(Answers { maybe_present: answers?, is_array: keys.is_array })
    }))
}

#[pyfunction]
pub(crate) fn contains_any(
    filters: &Any<'_>,
    items: &Any<'_>,
    scope: Scope,
    token: String,
) -> PyResult<Call> {
    let (filters, scope) = (names("filters", filters)?, scope.into_text()?);
    let keys = Keys::read("items", items)?;
    Ok(Call::new(move |client| async move {
        let answers = with_items!(keys, |items| client
            .contains_any_after(&filters, &scope, items, &token)
            .await);
        Ok(Answers { maybe_present: answers?, is_array: keys.is_array })
    }))
}

#[pyfunction]
pub(crate) fn contains_each(
    filters: &Any<'_>,
    items: &Any<'_>,
    scope: Scope,
    token: String,
) -> PyResult<Call> {
    let (filters, scope) = (names("filters", filters)?, scope.into_text()?);
    let keys = Keys::read("items", items)?;
    Ok(Call::new(move |client| async move {
        Ok(with_items!(keys, |items| client.contains_each(&filters, &scope, items, &token).await)?)
    }))
}

#[pyfunction]
pub(crate) fn contains_rows(
    filter: String,
    items: &Any<'_>,
    scopes: &Any<'_>,
    token: String,
) -> PyResult<Call> {
    let table = Table::read(items, scopes, None)?;
    Ok(Call::new(move |client| async move {
        let mut maybe_present = Vec::with_capacity(table.len());
        for rows in table.messages() {
            maybe_present.extend(client.contains_rows_after(&filter, rows, &token).await?);
        }
        Ok(Answers { maybe_present, is_array: true })
    }))
}

#[pyfunction]
pub(crate) fn explain(filter: String, item: &Any<'_>, scope: Scope) -> PyResult<Call> {
    let (scope, key) = (scope.into_text()?, Keys::of_one("item", item)?);
    Ok(Call::new(move |client| async move {
        Ok(Record(with_items!(key, |items| client.explain(&filter, &scope, &items[0]).await)?))
    }))
}

#[pyfunction]
pub(crate) fn insert(
    filter: String,
    items: &Any<'_>,
    scope: Scope,
    time: Option<Time>,
) -> PyResult<Call> {
    let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
    Ok(Call::new(move |client| async move {
        Ok(Record(with_items!(keys, |items| match time {
            None => client.insert(&filter, &scope, items).await?,
            Some(time) => client.insert_at(&filter, &scope, items, time.0).await?,
        })))
    }))
}

#[pyfunction]
pub(crate) fn insert_new(
    filter: String,
    items: &Any<'_>,
    scope: Scope,
    time: Option<Time>,
) -> PyResult<Call> {
    let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
    Ok(Call::new(move |client| async move {
        Ok(Record(with_items!(keys, |items| match time {
            None => client.insert_new(&filter, &scope, items).await?,
            Some(time) => client.insert_new_at(&filter, &scope, items, time.0).await?,
        })))
    }))
}

#[pyfunction]
pub(crate) fn insert_many(
    filter: String,
    batches: Vec<(Scope, Any<'_>)>,
    time: Option<Time>,
) -> PyResult<Call> {
    let mut owned = Vec::new();
    for (scope, items) in batches {
        let keys = Keys::read_spelled("items", &items)?;
        owned.push((scope.into_text()?, keys));
    }
    Ok(Call::new(move |client| async move {
        let lists: Vec<_> = owned.iter().map(|(_, keys)| keys.spellings(0..keys.len())).collect();
        let mut batches = Vec::new();
        for ((scope, _), items) in owned.iter().zip(&lists) {
            let batch = Batch::new(scope, items);
            batches.push(if let Some(time) = time { batch.at(time.0) } else { batch });
        }
        Ok(all(client.insert_many(&filter, &batches).await?))
    }))
}

#[pyfunction]
pub(crate) fn insert_rows(
    filter: String,
    items: &Any<'_>,
    scopes: &Any<'_>,
    times: Option<&Any<'_>>,
) -> PyResult<Call> {
    let table = Table::read(items, scopes, times)?;
    Ok(Call::new(move |client| async move {
        let mut total = RowsInserted::default();
        for rows in table.messages() {
            add_up(&mut total, client.insert_rows(&filter, rows).await?);
        }
        Ok(Record(total))
    }))
}

#[pyfunction]
pub(crate) fn remove(
    filter: String,
    items: &Any<'_>,
    scope: Scope,
    cut_off: Option<Time>,
) -> PyResult<Call> {
    let (scope, keys) = (scope.into_text()?, Keys::read("items", items)?);
    let cut_off = cut_off.map(|it| it.0);
    Ok(Call::new(move |client| async move {
        Ok(Record(with_items!(keys, |items| client.remove(&filter, &scope, items, cut_off).await)?))
    }))
}

#[pyfunction]
pub(crate) fn remove_rows(
    filter: String,
    items: &Any<'_>,
    scopes: &Any<'_>,
    cut_off: Option<Time>,
) -> PyResult<Call> {
    let (table, cut_off) = (Table::read(items, scopes, None)?, cut_off.map(|it| it.0));
    Ok(Call::new(move |client| async move {
        let mut total = Removed::default();
        for rows in table.messages() {
            let removed = client.remove_rows(&filter, rows, cut_off).await?;
            client::merge_tokens(&mut total.token, &removed.token);
        }
        Ok(Record(total))
    }))
}

#[pyfunction]
pub(crate) fn forget(filter: String, scopes: &Any<'_>, cut_off: Option<Time>) -> PyResult<Call> {
    let (keys, cut_off) = (Keys::read("scopes", scopes)?, cut_off.map(|it| it.0));
    Ok(Call::new(move |client| async move {
        Ok(Record(with_items!(keys, |scopes| client.forget(&filter, scopes, cut_off).await)?))
    }))
}

#[pyfunction]
pub(crate) fn report_outcomes(filter: String, counts: (u32, u32, u32)) -> Call {
    let mut outcomes = Outcomes::default();
    (outcomes.true_absents, outcomes.false_maybes, outcomes.false_absents) = counts;
    Call::new(move |client| async move {
        Ok(client.report_outcomes(&filter, outcomes).await.map(|()| NONE)?)
    })
}

/// Combines insert tokens into one short token that stands for them all.
#[pyfunction]
pub(crate) fn merge_tokens(tokens: &Any<'_>) -> PyResult<String> {
    let mut all = String::new();
    names("tokens", tokens)?.iter().for_each(|token| client::merge_tokens(&mut all, token));
    Ok(all)
}
