//! Dividing a request among partitions, and putting their replies together.
//!
//! A server that forwards and a client that routes both do it here, each with its own `send`.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::{
    ContainsAnyRequest, ContainsAnyResponse, ContainsRequest, ContainsResponse,
    ContainsRowsResponse, InsertManyRequest, InsertManyResponse, InsertRequest, InsertRowsRequest,
    InsertRowsResponse,
};
use crate::model::{InsertReply, Rows, RowsInserted, merge_tokens, partition_of, split_rows};

/// A request's three lists, of which one is used.
type Lists = (Vec<String>, Vec<Vec<u8>>, Vec<u64>);

/// One partition's items, and their places in the whole.
#[derive(Default)]
struct Part {
    lists: Lists,
    places: Vec<usize>,
}

/// There is always a part, since even an empty request checks its filter.
fn split(
    scope: &str,
    (items, raw_items, ids): Lists,
    partitions: u32,
) -> (usize, BTreeMap<u32, Part>) {
    let (count, scope) = (items.len() + raw_items.len() + ids.len(), scope.as_bytes());
    if !scope.is_empty() || count == 0 || partitions == 1 {
        let whole = Part { lists: (items, raw_items, ids), places: (0..count).collect() };
        return (count, [(partition_of(scope, b"", partitions), whole)].into());
    }
    fn lists_for(parts: &mut BTreeMap<u32, Part>, partition: u32, place: usize) -> &mut Lists {
        let part = parts.entry(partition).or_default();
        part.places.push(place);
        &mut part.lists
    }
    let (mut parts, of) = (BTreeMap::new(), |item: &[u8]| partition_of(scope, item, partitions));
    for (place, item) in items.into_iter().enumerate() {
        lists_for(&mut parts, of(item.as_bytes()), place).0.push(item);
    }
    for (place, item) in raw_items.into_iter().enumerate() {
        lists_for(&mut parts, of(&item), place).1.push(item);
    }
    for (place, id) in ids.into_iter().enumerate() {
        lists_for(&mut parts, of(itoa::Buffer::new().format(id).as_bytes()), place).2.push(id);
    }
    (count, parts)
}

/// The error of a `send`.
pub(crate) trait Failure {
    fn of_reply(problem: String) -> Self;
}

/// A short reply must not leave a key answered by default, or by another's answer.
pub(crate) fn one_each<T, E: Failure>(answers: Vec<T>, asked: usize) -> Result<Vec<T>, E> {
    match answers.len() {
        given if given == asked => Ok(answers),
        given => Err(E::of_reply(format!("{given} answers to {asked} questions"))),
    }
}

fn scatter<E: Failure>(answers: Vec<bool>, places: &[usize], whole: &mut [bool]) -> Result<(), E> {
    let answers = one_each::<_, E>(answers, places.len())?;
    places.iter().zip(answers).for_each(|(&place, answer)| whole[place] = answer);
    Ok(())
}

pub(crate) async fn contains<E: Failure, Sent: Future<Output = Result<ContainsResponse, E>>>(
    request: ContainsRequest,
    partitions: u32,
    send: impl Fn(u32, ContainsRequest) -> Sent,
) -> Result<Vec<bool>, E> {
    if !request.scope.is_empty() || partitions == 1 {
        let count = request.items.len() + request.raw_items.len() + request.ids.len();
        let reply = send(partition_of(request.scope.as_bytes(), b"", partitions), request).await?;
        return one_each(reply.maybe_present, count);
    }
    let ContainsRequest { filter, scope, items, raw_items, ids, after_token } = request;
    let (count, parts) = split(&scope, (items, raw_items, ids), partitions);
    let mut calls = Vec::new();
    for (partition, Part { lists: (items, raw_items, ids), places }) in parts {
        let (filter, scope, after_token) = (filter.clone(), scope.clone(), after_token.clone());
        let sent =
            send(partition, ContainsRequest { filter, scope, items, raw_items, ids, after_token });
        calls.push(async move { Ok::<_, E>((sent.await?.maybe_present, places)) });
    }
    let mut maybe_present = vec![true; count];
    for (answers, places) in all_of(calls).await? {
        scatter::<E>(answers, &places, &mut maybe_present)?;
    }
    Ok(maybe_present)
}

/// Gives one list of answers or, if the request asks for that, one for each filter.
pub(crate) async fn contains_any<
    E: Failure,
    Sent: Future<Output = Result<ContainsAnyResponse, E>>,
>(
    mut request: ContainsAnyRequest,
    partitions: u32,
    send: impl Fn(u32, ContainsAnyRequest) -> Sent,
) -> Result<Vec<Vec<bool>>, E> {
    use std::mem::take;
    let lists = (take(&mut request.items), take(&mut request.raw_items), take(&mut request.ids));
    let (count, parts) = split(&request.scope, lists, partitions);
    let mut calls = Vec::new();
    for (partition, Part { lists: (items, raw_items, ids), places }) in parts {
        let sent = send(partition, ContainsAnyRequest { items, raw_items, ids, ..request.clone() });
        calls.push(async move { Ok::<_, E>((sent.await?, places)) });
    }
    let mut whole =
        vec![vec![true; count]; if request.per_filter { request.filters.len() } else { 1 }];
    for (reply, places) in all_of(calls).await? {
        let lists = match request.per_filter {
            true => reply.per_filter.into_iter().map(|it| it.maybe_present).collect(),
            false => vec![reply.maybe_present],
        };
        for (answers, whole) in one_each::<_, E>(lists, whole.len())?.into_iter().zip(&mut whole) {
            scatter::<E>(answers, &places, whole)?;
        }
    }
    Ok(whole)
}

pub(crate) async fn contains_rows<
    E: Failure,
    Sent: Future<Output = Result<ContainsRowsResponse, E>>,
>(
    rows: Rows,
    partitions: u32,
    send: impl Fn(u32, Rows) -> Sent,
) -> Result<Vec<bool>, E> {
    let count = rows.len();
    if partitions == 1 || count == 0 {
        return one_each(send(0, rows).await?.maybe_present, count);
    }
    let mut parts = BTreeMap::<u32, (Rows, Vec<usize>)>::new();
    for (place, (scope, item, _)) in rows.iter().enumerate() {
        let (part, places) = parts.entry(partition_of(scope, item, partitions)).or_default();
        part.push_millis(scope, item, None);
        places.push(place);
    }
    let mut calls = Vec::new();
    for (partition, (rows, places)) in parts {
        let sent = send(partition, rows);
        calls.push(async move { Ok::<_, E>((sent.await?.maybe_present, places)) });
    }
    let mut maybe_present = vec![true; count];
    for (answers, places) in all_of(calls).await? {
        scatter::<E>(answers, &places, &mut maybe_present)?;
    }
    Ok(maybe_present)
}

pub(crate) async fn insert_many<
    E: Failure,
    Sent: Future<Output = Result<InsertManyResponse, E>>,
>(
    batches: Vec<InsertRequest>,
    partitions: u32,
    send: impl Fn(u32, InsertManyRequest) -> Sent,
) -> Result<Vec<InsertReply>, E> {
    let (mut replies, mut by_partition) = (Vec::new(), BTreeMap::<u32, (Vec<_>, Vec<_>)>::new());
    for InsertRequest { filter, scope, items, raw_items, ids, event_time } in batches {
        let (count, parts) = split(&scope, (items, raw_items, ids), partitions);
        for (partition, Part { lists: (items, raw_items, ids), places }) in parts {
            let (filter, scope) = (filter.clone(), scope.clone());
            let (batches, origins) = by_partition.entry(partition).or_default();
            batches.push(InsertRequest { filter, scope, items, raw_items, ids, event_time });
            origins.push((replies.len(), places));
        }
        replies.push(InsertReply { maybe_present_before: vec![true; count], ..Default::default() });
    }
    let mut calls = Vec::new();
    for (partition, (batches, origins)) in by_partition {
        let sent = send(partition, InsertManyRequest { batches });
        calls.push(async move { Ok::<_, E>((sent.await?.replies, origins)) });
    }
    for (parts, origins) in all_of(calls).await? {
        for (part, (index, places)) in
            one_each::<_, E>(parts, origins.len())?.into_iter().zip(origins)
        {
            let reply = &mut replies[index];
            scatter::<E>(part.maybe_present_before, &places, &mut reply.maybe_present_before)?;
            reply.skipped_expired += u64::from(part.skipped_expired);
            reply.skipped_removed += u64::from(part.skipped_removed);
            merge_tokens(&mut reply.token, &part.token);
        }
    }
    Ok(replies)
}

pub(crate) async fn insert_rows<E, Sent: Future<Output = Result<InsertRowsResponse, E>>>(
    filter: &str,
    rows: Rows,
    partitions: u32,
    send: impl Fn(u32, InsertRowsRequest) -> Sent,
) -> Result<RowsInserted, E> {
    let is_empty = rows.is_empty();
    let parts =
        if partitions == 1 || is_empty { vec![rows] } else { split_rows(&rows, partitions) };
    let mut calls = Vec::new();
    for (rows, partition) in
        parts.into_iter().zip(0..).filter(|(rows, _)| is_empty || !rows.is_empty())
    {
        calls.push(send(
            partition,
            InsertRowsRequest { filter: filter.into(), rows: Some(rows.into()) },
        ));
    }
    let mut total = RowsInserted::default();
    all_of(calls).await?.into_iter().for_each(|part| total.absorb(part.into_reply()));
    Ok(total)
}

/// It waits for all even after a failure: a call that is given up counts against its server.
pub(crate) async fn all_of<T, E>(
    calls: Vec<impl Future<Output = Result<T, E>>>,
) -> Result<Vec<T>, E> {
    join_all(calls).await.into_iter().collect()
}
