//! How long a small lookup takes while the largest ones are in flight on the same connection.

use std::time::{Duration, Instant};

use bloomgate::filter::Layout;
use bloomgate::limits::BATCH_KEYS_MAX;
use bytes::Bytes;
use h2::client::SendRequest;
use tokio::task::JoinSet;

use crate::keys::{Asking, Form};
use crate::support::{Process, THIS_BUILD, other_builds};
use crate::{Cores, cost, grpc};

const KEYS: u64 = 20_000_000;
const LARGE_IN_FLIGHT: u64 = 8;
const ROUND: Duration = Duration::from_secs(3);

pub(crate) async fn run(cores: Cores) {
    println!(
        "\n| A lookup of 120 keys, in ms | Large ones beside it | p50 | p99 | Longest | Large ones a second |"
    );
    println!("|{}", " --- |".repeat(6));
    for (nth, program) in [THIS_BUILD.to_owned()].into_iter().chain(other_builds()).enumerate() {
        let server = cores.on_the_servers(Process::start_program(&program, None, &[])).await;
        for layout in [Layout::Slots, Layout::Bloom] {
            let asking = cost::fill(&server, cost::spec(KEYS, 25).with_layout(layout), KEYS)
                .await
                .asking(Form::Text);
            let name = if nth == 0 {
                format!("25 generations, {layout}")
            } else {
                format!("{program}, {layout}")
            };
            for large in [0, LARGE_IN_FLIGHT] {
                let (millis, rate) = measure(&server.address, &asking, large).await;
                let [p50, p99, most] = [0.5, 0.99, 1.0]
                    .map(|share| millis[((millis.len() - 1) as f64 * share) as usize]);
                println!("| {name} | {large} | {p50:.2} | {p99:.2} | {most:.2} | {rate:.0} |");
            }
        }
    }
}

/// The small lookups' times in order, and the rate of the large ones. Those are encoded once, so
/// that the client is not what the small ones wait for.
async fn measure(address: &str, asking: &Asking, large: u64) -> (Vec<f64>, f64) {
    let encoded = |request| {
        let mut bytes = Vec::new();
        grpc::put_request(&mut bytes, asking, request);
        Bytes::from(bytes)
    };
    let size = BATCH_KEYS_MAX as u64;
    let requests: Vec<_> =
        (0..large).map(|nth| encoded((String::new(), nth * size..(nth + 1) * size))).collect();
    let (client, end, mut callers) =
        (grpc::connect(address).await, Instant::now() + ROUND, JoinSet::new());
    for request in requests {
        let (client, address) = (client.clone(), address.to_owned());
        callers.spawn(async move {
            let mut calls = 0.0;
            while Instant::now() < end {
                call(&client, &address, request.clone()).await;
                calls += 1.0;
            }
            calls
        });
    }
    let mut millis = Vec::new();
    while Instant::now() < end {
        let (request, started) = (encoded(asking.next()), Instant::now());
        call(&client, address, request).await;
        millis.push(started.elapsed().as_secs_f64() * 1e3);
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    millis.sort_by(f64::total_cmp);
    (
        millis,
        callers.join_all().await.into_iter().fold(0.0, |all, calls| all + calls)
            / ROUND.as_secs_f64(),
    )
}

async fn call(client: &SendRequest<Bytes>, address: &str, request: Bytes) {
    let mut client = client.clone().ready().await.unwrap();
    let (response, mut body) =
        client.send_request(grpc::headers(address, "Contains"), false).unwrap();
    body.send_data(request, true).unwrap();
    let mut body = response.await.unwrap().into_body();
    while let Some(data) = body.data().await {
        body.flow_control().release_capacity(data.unwrap().len()).unwrap();
    }
    assert_eq!(body.trailers().await.unwrap().expect("the call failed")["grpc-status"], "0");
}
