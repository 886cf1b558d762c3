//! Seeded random histories of every operation, against an exact record of what was promised.

use fastrand::Rng;

use super::*;

const KEYS: usize = 2000;

/// By key: the time of its latest event, on the steady clock.
type Model = Vec<Option<Millis>>;

struct World {
    seed: u64,
    random: Rng,
    /// With no jumps, no limits and no false positives, keys must also leave on time.
    is_calm: bool,
    budget: MemoryBudget,
    filter: Filter,
    model: Model,
    now: Now,
    /// Files that have been begun and not yet written, each with what it must hold.
    images: Vec<(Image, Model, Now)>,
}

impl World {
    fn new(seed: u64) -> Self {
        let (mut random, is_calm) = (Rng::with_seed(seed), seed.is_multiple_of(3));
        let layout = if seed.is_multiple_of(5) { Layout::Bloom } else { Layout::Slots };
        // Windows of 2 and 6 hours leave a single tag to spare.
        let spec = windowed_in(layout, [30, 300, 5000][random.usize(..3)])
            .with_retention(hours([2, 4, 6, 12][random.usize(..4)]))
            .with_rotate_every(hours(1))
            .with_false_positive_rate(if is_calm || random.bool() { 1e-9 } else { 0.01 });
        let reserved = Plan::new(&spec).unwrap().reserved_bytes();
        let is_limited = !is_calm && random.bool();
        let budget =
            MemoryBudget::new(if is_limited { reserved * random.u64(1..6) } else { u64::MAX });
        let filter = Filter::new(&spec, &budget, at(0)).unwrap();
        let (model, images) = (vec![None; KEYS], Vec::new());
        Self { seed, random, is_calm, budget, filter, model, now: at(0), images }
    }

    fn step(&mut self) {
        let (random, now, spec) = (&mut self.random, self.now, self.filter.spec());
        match random.u8(..100) {
            0..40 => insert_some(random, &self.filter, &mut self.model, now),
            40..65 => {
                let longest = if random.u8(..20) == 0 { 15 * HOUR } else { HOUR };
                let elapsed = random.i64(0..longest);
                self.now = Now { wall: now.wall + elapsed, steady: now.steady + elapsed };
            }
            65..72 => self.filter.maintain(now),
            72..77 if !self.is_calm => {
                self.now.wall =
                    now.steady + random.i64(-9 * HOUR..9 * HOUR) * random.i64(0..3).pow(6);
            }
            77..80 if !self.is_calm => {
                self.images.push((
                    self.filter.image(Origin::default(), now),
                    self.model.clone(),
                    now,
                ));
            }
            80..84 => self.finish_an_image(),
            84..87 => {
                let (file, budget) =
                    (written(&self.filter, now), MemoryBudget::new(self.budget.limit_bytes()));
                if let Ok(filter) = Filter::read_from(&file[..], &budget, now) {
                    (self.filter, self.budget) = (filter, budget);
                }
            }
            87..92 => self.merge(MergeOp::Union),
            92..95 => self.merge(MergeOp::Intersection),
            // An update or a clear would wait a second for an image to be let go.
            95..97 if self.images.is_empty() => {
                let shorter = spec.retention.unwrap() - hours(u64::from(random.u8(..3) == 0));
                let spec = spec.with_retention(shorter.max(hours(1)));
                unless_refused(
                    self.filter.update(&spec.with_no_grow(!self.is_calm && random.bool()), now),
                );
            }
            97..99 => self.rebuild(),
            99 if self.images.is_empty() => {
                self.filter.clear(now);
                self.model.fill(None);
            }
            _ => {}
        }
    }

    fn finish_an_image(&mut self) {
        if let Some((image, model, began)) = self.images.pop() {
            let mut file = Vec::new();
            image.write_to(&mut file).unwrap();
            let copy = read(&file, began).unwrap();
            let later = self.random.i64(0..4 * HOUR);
            let now = Now { wall: began.wall + later, steady: began.steady + later };
            copy.maintain(now);
            self.check(&copy, &model, now);
        }
    }

    fn merge(&mut self, op: MergeOp) {
        let (random, now, mut spec) = (&mut self.random, self.now, self.filter.spec());
        match random.u8(..4) {
            0 => spec.layout = spec.layout.map(other_than),
            1 => spec.capacity *= 2,
            _ => {}
        }
        let source = Filter::new(&spec, &MemoryBudget::unlimited(), now).unwrap();
        let mut theirs = vec![None; KEYS];
        (0..random.u8(..4)).for_each(|_| insert_some(random, &source, &mut theirs, now));
        let Some(replacement) = unless_refused(self.filter.prepare_merge(op, &[&source], now))
        else {
            return;
        };
        for (ours, theirs) in self.model.iter_mut().zip(theirs) {
            *ours = if op == MergeOp::Union { theirs.max(*ours) } else { theirs.and(*ours) };
        }
        insert_some(random, &self.filter, &mut self.model, now);
        replacement.commit(now).unwrap();
    }

    /// The new filter's source is a few random batches, and one more comes in beside it.
    fn rebuild(&mut self) {
        let (random, now) = (&mut self.random, self.now);
        let new = Filter::for_rebuild(&self.filter.spec(), random.u64(..1000), &self.budget, now);
        let Some(new) = unless_refused(new) else {
            return;
        };
        let replacement = self.filter.begin_rebuild(new, false, now).unwrap();
        self.model.fill(None);
        for filter in [replacement.filter(), &self.filter, replacement.filter()] {
            insert_some(random, filter, &mut self.model, now);
        }
        replacement.commit(now).unwrap();
    }

    fn check(&self, filter: &Filter, model: &Model, now: Now) {
        let (window, mut present) = (plan_of(filter).window().unwrap(), Vec::new());
        filter.contains_batch("", &Vec::from_iter(0..KEYS as u64), &mut present);
        for (key, (time, is_present)) in model.iter().zip(present).enumerate() {
            let is_promised = time.is_some_and(|time| time + window.retention >= now.steady);
            let may_linger =
                time.is_some_and(|it| window.span(it).end + window.retention > now.steady);
            assert!(is_present || !is_promised, "seed {}: key {key} is lost at {now:?}", self.seed);
            assert!(
                !is_present || may_linger || !self.is_calm,
                "seed {}: key {key} stays",
                self.seed
            );
        }
    }
}

/// Inserts a run of keys, as of now or of some time in the window, and records those acknowledged.
fn insert_some(random: &mut Rng, filter: &Filter, model: &mut Model, now: Now) {
    let (first, most) = (random.usize(..KEYS), [3, 30, 600][random.usize(..3)]);
    let keys = first..KEYS.min(first + random.usize(1..most));
    let age = random.i64(0..=millis(filter.spec().retention.unwrap())) * random.i64(0..2);
    let time = system_time(now.earliest() - age);
    let items: Vec<_> = keys.clone().map(|key| key as u64).collect();
    if let Some(inserted) = unless_refused(filter.insert_batch("", &items, time, now)) {
        assert_eq!(inserted.skipped_expired, 0);
        model[keys].iter_mut().for_each(|latest| *latest = Some(now.steady - age).max(*latest));
    }
}

fn unless_refused<T>(result: Result<T, Error>) -> Option<T> {
    match result {
        Err(Error::OverBudget { .. } | Error::Unmergeable { .. }) => None,
        result => Some(result.unwrap()),
    }
}

#[test]
fn any_history_keeps_each_key_for_its_time_and_gives_all_memory_back() {
    for seed in 0..60 {
        let mut world = World::new(seed);
        for _ in 0..400 {
            world.step();
            if world.is_calm {
                world.filter.maintain(world.now);
            }
            world.check(&world.filter, &world.model, world.now);
        }

        let World { filter, budget, images, now, .. } = world;
        drop(images);
        // Where all tags were in use, the last is let go only once another has been swept.
        (0..2).for_each(|_| filter.maintain(at(now.steady - START + 30 * HOUR)));
        assert_eq!(found(&filter, 0..KEYS as u64), 0, "seed {seed}");
        assert_eq!(filter.stats(now).estimated_keys, 0, "seed {seed}");
        assert!(filter.live.get().chains.iter().all(|chain| chain.is_own), "seed {seed}");
        drop(filter);
        assert_eq!(budget.used_bytes(), 0, "seed {seed}");
    }
}
