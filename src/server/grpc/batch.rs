//! One batch of keys, from its message to the service. Unary calls and streams share these.

use std::sync::Arc;

use bytes::Bytes;

use crate::limits::LOOKUP_FILTERS_MAX;
use crate::model::Insert;
use crate::proto::{BatchRequest, Call, ContainsAnyResponse, ContainsResponse, Undecodable};
use crate::service::{Caller, Error, Service, Started};

/// The reply to either kind of lookup. Without `per_filter`, both have the same encoding.
pub(super) type Answers = ContainsAnyResponse;

pub(super) async fn look_up(
    service: &Service,
    caller: &Caller,
    call: Call,
    request: &BatchRequest<'_>,
) -> Result<Answers, Error> {
    let lookup = request.lookup().map_err(|problem| caller.malformed(request.filter, problem))?;
    if call == Call::Contains {
        return Ok(Answers {
            maybe_present: service.contains(caller, &lookup).await?,
            per_filter: Vec::new(),
        });
    }
    // Boxed, so that the usual lookup does not pay for moving the state that this needs.
    let each =
        Box::pin(service.contains_each(caller, &request.filters, lookup.keys, lookup.after_token))
            .await?;
    let mut maybe_present = vec![false; lookup.keys.count];
    for answers in &each {
        maybe_present.iter_mut().zip(answers).for_each(|(any, maybe)| *any |= maybe);
    }
    let per_filter = each.into_iter().filter(|_| request.per_filter);
    Ok(Answers {
        maybe_present,
        per_filter: per_filter.map(|maybe_present| ContainsResponse { maybe_present }).collect(),
    })
}

/// About what a lookup holds while it waits: its message, its list of keys, and their answers. To be
/// forwarded it also needs a copy, and lists for each partition.
pub(super) fn waiting_bytes(
    service: &Service,
    message: &[u8],
    request: &BatchRequest<'_>,
) -> usize {
    let keys = request.items.len() + request.raw_items.len() + request.ids.len();
    let answers = request.filters.len().min(LOOKUP_FILTERS_MAX) * keys;
    answers
        + if service.is_partitioned {
            2 * message.len() + 64 * keys
        } else {
            message.len() + 33 * keys
        }
}

/// The outer error ends a stream, and the inner one only this batch.
pub(super) async fn start_insert(
    service: &Arc<Service>,
    caller: &Caller,
    message: Bytes,
    is_exclusive: bool,
) -> Result<Result<Started, Error>, Undecodable> {
    let request = match is_exclusive {
        true => BatchRequest::decode_insert_new(&message)?,
        false => BatchRequest::decode(Call::Insert, &message)?,
    };
    let prepared = match request.insert() {
        Ok(insert) => service.prepare_insert(caller, Insert { is_exclusive, ..insert }).await,
        Err(problem) => Err(caller.malformed(request.filter, problem)),
    };
    // The keys are far larger than their hashes, and the wait for the log may be long.
    drop(request);
    drop(message);
    Ok(async { prepared?.start().await }.await)
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::filter::{MemoryBudget, Spec};
    use crate::proto::{ContainsRequest, ContainsResponse, InsertResponse, put_framed};
    use crate::store::Store;

    #[test]
    fn no_key_costs_an_allocation_between_a_request_and_its_reply() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let store = Store::in_memory(MemoryBudget::unlimited());
        store.create("f", &Spec::new(1_000_000)).unwrap();
        let service = Service::over(store);

        let allocations = |keys: u64, list: usize| {
            let mut request =
                ContainsRequest { filter: "f".into(), scope: "u".into(), ..Default::default() };
            match list {
                0 => request.items = (0..keys).map(|key| format!("item-{key}")).collect(),
                1 => request.raw_items = (0..keys).map(|key| key.to_le_bytes().into()).collect(),
                _ => request.ids = (0..keys).collect(),
            }
            let (message, caller) = (Bytes::from(request.encode_to_vec()), Caller::UNRESTRICTED);
            let work = || {
                runtime.block_on(async {
                    let pending =
                        start_insert(&service, &caller, message.clone(), false).await.unwrap();
                    let reply = pending.unwrap().finish_one(&service).await.unwrap();
                    put_framed(&InsertResponse::from(reply), &mut Vec::new());
                });
                let request = BatchRequest::decode(Call::Contains, &message).unwrap();
                let maybe_present = runtime
                    .block_on(look_up(&service, &caller, Call::Contains, &request))
                    .unwrap()
                    .maybe_present;
                assert_eq!(maybe_present.iter().filter(|&&maybe| maybe).count() as u64, keys);
                put_framed(&ContainsResponse { maybe_present }, &mut Vec::new());
            };
            work();
            allocation_counter::measure(work).count_total
        };
        for list in 0..3 {
            let [one, usual, large] = [1, 120, 8_000].map(|keys| allocations(keys, list));
            // Past 128 keys, the list of each of the two requests doubles six times. A lookup in
            // pieces takes two more allocations, and perhaps one each time that it gives way.
            assert!(usual == one && large <= one + 22 && one < 20, "{one}, {usual}, {large}");
        }
    }
}
