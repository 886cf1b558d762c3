//! How soon another replica has an insert. The tests on Apache Kafka include this file too.

use std::time::{Duration, Instant};

use bloomgate::client::Client;
use bloomgate::filter::Spec;

const INSERTS: u64 = 1_000;

/// One replica takes an insert while another is asked for its key without pause.
pub(crate) async fn measure(filter: &str, writer: &str, reader: &str) {
    let own = |address| Client::builder(address).route_directly(false).connect();
    let (writer, reader) = (own(writer).await.unwrap(), own(reader).await.unwrap());
    writer.create(filter, &Spec::new(INSERTS).with_false_positive_rate(1e-9)).await.unwrap();
    reader.info(filter).await.unwrap();
    let mut times = [const { Vec::new() }; 3];
    for id in 0..INSERTS {
        // Or each would come at the same point of the replicas' polling.
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..10))).await;
        let started = Instant::now();
        let acknowledged =
            async { writer.insert(filter, "", &[id]).await.map(|_| started.elapsed()) };
        let visible = async {
            while !reader.contains(filter, "", &[id]).await?[0] {}
            Ok(started.elapsed())
        };
        let (acknowledged, visible) = tokio::try_join!(acknowledged, visible).unwrap();
        let all = [acknowledged, visible, visible.saturating_sub(acknowledged)];
        times.iter_mut().zip(all).for_each(|(times, time)| times.push(time));
    }
    println!("\n| Milliseconds | p50 | p99 |\n| --- | --- | --- |");
    let names = [
        "From sending an insert to its acknowledgement",
        "From sending it to a \"maybe\" from another replica",
        "From the acknowledgement to that \"maybe\"",
    ];
    for (name, mut times) in names.into_iter().zip(times) {
        times.sort();
        let [p50, p99] = [50, 99].map(|rank| times[times.len() * rank / 100].as_secs_f64() * 1e3);
        println!("| {name} | {p50:.1} | {p99:.1} |");
    }
}
