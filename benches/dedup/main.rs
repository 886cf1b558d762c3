//! `dedup --local` beside `awk '!seen[$0]++'`: `cargo bench --bench dedup [-- --millions N]`.
//! `--rounds N` sets how often each is timed, and `--awk PROGRAM` picks another awk.
//!
//! The lines are URLs, and a fifth of them repeat an earlier one. The two take turns, and each
//! figure is a median. Timed runs write to /dev/null, so that the disk has only dedup's own log and
//! snapshot. One more run compares the outputs. It needs Linux, and for the usual 50 million lines
//! 4 GB of room and about 6 GB of memory.

#[path = "../support/mod.rs"]
mod support;

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use support::{MIB, THIS_BUILD, folder, median, memory_of, rounds, values_of};

const REPEATS: f64 = 0.2;
const RATE: f64 = 1e-6;
const POLL: Duration = Duration::from_millis(5);

fn main() {
    let millions = values_of("--millions").pop();
    let millions: u64 = millions.map_or(50, |it| it.parse().expect("--millions takes a number"));
    let (lines, scratch) = (millions * 1_000_000, folder());
    let urls = scratch.path().join("urls.txt");
    let distinct = write_urls(&urls, lines);

    let (mut of_awk, mut of_dedup) = (Vec::new(), Vec::new());
    for _ in 0..rounds(3) {
        of_awk.push(measure(|| awk(&urls)));
        let data = folder();
        of_dedup.push(measure(|| dedup(&urls, data.path(), lines)));
    }
    let dropped = compare(&urls, lines, distinct);

    let medians = |runs: Vec<(f64, f64)>| {
        let (seconds, peaks) = runs.into_iter().unzip();
        (median(seconds), median(peaks))
    };
    let (awk, dedup) = (medians(of_awk), medians(of_dedup));
    println!(
        "{lines} lines, {distinct} distinct; at a rate of {RATE:e}, dedup dropped {dropped}\n"
    );
    println!(
        "| Program | Seconds | ns per line | Peak MiB | Speed against awk | Memory against awk |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    for (program, (seconds, peak)) in [("awk", awk), ("`dedup --local`", dedup)] {
        let (nanos, mib) = (seconds * 1e9 / lines as f64, peak / MIB);
        let (speed, memory) = (awk.0 / seconds, peak / awk.1);
        println!(
            "| {program} | {seconds:.2} | {nanos:.0} | {mib:.0} | {speed:.2}x | {memory:.3}x |"
        );
    }
}

/// Returns how many are distinct. A repeat is of any earlier URL, so no cache helps with it.
fn write_urls(path: &Path, lines: u64) -> u64 {
    let mut file = BufWriter::new(File::create(path).unwrap());
    let (mut random, mut distinct) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..lines {
        let is_repeat = distinct > 0 && random.f64() < REPEATS;
        let page = if is_repeat { random.u64(..distinct) } else { distinct };
        distinct += u64::from(!is_repeat);
        let mut of_page = fastrand::Rng::with_seed(page);
        let (site, slug) = (of_page.u32(..100_000), of_page.u32(..));
        writeln!(file, "https://www.site{site}.example/articles/{slug:x}/{page}").unwrap();
    }
    file.into_inner().unwrap().sync_all().unwrap();
    distinct
}

fn awk(urls: &Path) -> Command {
    let mut command = Command::new(values_of("--awk").pop().unwrap_or("awk".into()));
    // Some awks are slower in other locales.
    command.env("LC_ALL", "C").arg("!seen[$0]++").stdin(File::open(urls).unwrap());
    command
}

/// Creates the filter. It is sized for all the lines, since a user cannot know how many repeat.
fn dedup(urls: &Path, data: &Path, lines: u64) -> Command {
    let local = |arguments: &str| {
        let mut command = Command::new(THIS_BUILD);
        command.env_clear().args(arguments.split(' ')).arg("--local").arg(data);
        command
    };
    let created =
        local(&format!("create urls --capacity {lines} --fpr {RATE:e} --seed 1")).output();
    assert!(created.as_ref().unwrap().status.success(), "{created:?}");
    let mut command = local("dedup urls");
    command.stdin(File::open(urls).unwrap());
    command
}

/// The seconds that it takes to prepare a command and run it, and its peak memory.
fn measure(prepare: impl FnOnce() -> Command) -> (f64, f64) {
    let started = Instant::now();
    let (mut child, mut peak) = (prepare().stdout(Stdio::null()).spawn().unwrap(), 0.0);
    while child.try_wait().unwrap().is_none() {
        peak = memory_of(child.id(), "VmHWM").unwrap_or(peak);
        std::thread::sleep(POLL);
    }
    assert!(child.wait().unwrap().success());
    (started.elapsed().as_secs_f64(), peak)
}

/// Checks that dedup prints what awk does, in order, but for false positives. Returns their number.
fn compare(urls: &Path, lines: u64, distinct: u64) -> u64 {
    let data = folder();
    let mut children = [awk(urls), dedup(urls, data.path(), lines)]
        .map(|mut command| command.stdout(Stdio::piped()).spawn().unwrap());
    let lines_of = |child: &mut Child| BufReader::new(child.stdout.take().unwrap()).lines();
    let [exact, ours] = children.each_mut().map(|child| lines_of(child).map(Result::unwrap));
    let (mut ours, mut count, mut dropped) = (ours.peekable(), 0, 0);
    for line in exact {
        count += 1;
        dropped += u64::from(ours.next_if_eq(&line).is_none());
    }
    assert_eq!((count, ours.next()), (distinct, None));
    assert!(children.iter_mut().all(|child| child.wait().unwrap().success()));
    let expected = RATE * distinct as f64;
    assert!(dropped as f64 <= expected + 5.0 * expected.sqrt() + 1.0, "{dropped} were dropped");
    dropped
}
