use super::*;

#[test]
fn bad_specs_are_refused_by_field_value_and_limit_before_any_memory_is_charged() {
    let spec = || Spec::new(1000);
    let rate = |rate| spec().with_false_positive_rate(rate);
    for (spec, expected) in [
        (Spec::new(0), "capacity is 0; it must be from 1 to 1000000000000"),
        (Spec::new(u64::MAX), "capacity is 18446744073709551615; it must be from 1 to"),
        (
            Spec::new(900_000_000_000),
            "capacity is 900000000000, which at this rate takes more than the 256 GiB",
        ),
        (rate(0.0), "false_positive_rate is 0.0; it must be from 1e-12 to 0.5"),
        (rate(1.0), "false_positive_rate is 1.0;"),
        (rate(f64::NAN), "false_positive_rate is NaN;"),
        (rate(f64::NEG_INFINITY), "false_positive_rate is -inf;"),
        (Spec::new(2_000_000).with_false_positive_rate(1e-12), "false_positive_rate is 1e-12, but"),
        (spec().with_shards(0), "shards is 0; it must be from 1 to 1024"),
        (spec().with_retention(Duration::ZERO), "retention is 0ns; it must be from 1s to 36500d"),
        (spec().with_retention(Duration::MAX), "retention is 18446744073709551615.999999999s;"),
        (
            spec().with_retention(Duration::new(5, 1)),
            "retention is 5.000000001s; it must be a whole",
        ),
        (spec().with_layout(Layout::Slots), "layout is slots, which is for a filter with a window"),
        (spec().with_rotate_every(hours(1)), "rotate_every is 1h, but there is no retention"),
        (
            spec().with_retention(hours(1)).with_rotate_every(hours(2)),
            "rotate_every is 2h; it must be from 1s to 1h",
        ),
    ] {
        let budget = MemoryBudget::new(0);
        let error = Filter::new(&spec, &budget, at(0)).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn too_many_generations_are_refused_with_a_period_that_works() {
    let month = Spec::new(1000).with_retention(hours(720)).with_layout(Layout::Bloom);
    let error = Plan::new(&month.clone().with_rotate_every(hours(1))).unwrap_err().to_string();
    assert!(error.contains("721 generations"), "{error}");
    assert!(error.ends_with("use 12h or more, or the slots layout"), "{error}");
    assert_eq!(Plan::new(&month.with_rotate_every(hours(12))).unwrap().generations(), 61);

    let year = Spec::new(1000).with_retention(hours(8760));
    let error = Plan::new(&year.clone().with_rotate_every(hours(1))).unwrap_err().to_string();
    assert!(error.ends_with("8761 generations; the limit is 4095: use 3h or more"), "{error}");
    assert_eq!(Plan::new(&year.with_rotate_every(hours(3))).unwrap().generations(), 2921);
}

#[test]
fn the_default_layout_is_slots_above_five_generations_unless_they_take_more_memory() {
    let hourly = |generations: u64, rate| {
        let spec = Spec::new(1_000_000).with_false_positive_rate(rate);
        spec.with_retention(hours(generations - 1)).with_rotate_every(hours(1))
    };
    let chosen = |spec: &Spec| Plan::new(spec).unwrap().spec().layout.unwrap();
    assert_eq!(chosen(&Spec::new(1000)), Layout::Bloom);
    for (generations, expected) in [(5, Layout::Bloom), (6, Layout::Slots), (65, Layout::Slots)] {
        let spec = hourly(generations, 0.01);
        assert_eq!(chosen(&spec), expected, "{generations} generations");
        assert_eq!(chosen(&spec.with_layout(Layout::Slots)), Layout::Slots);
    }

    let mut stayed_bloom = 0;
    for generations in [6, 25, 64] {
        for spec in (1..=11).map(|digits| hourly(generations, 0.5 / 10_f64.powi(digits - 1))) {
            let bytes = |spec: &Spec| Plan::new(spec).unwrap().reserved_bytes();
            let of_each = layouts().map(|layout| bytes(&spec.clone().with_layout(layout)));
            assert_eq!(Some(bytes(&spec)), of_each.min(), "{spec:?}");
            stayed_bloom += u32::from(chosen(&spec) == Layout::Bloom);
        }
    }
    assert!(stayed_bloom > 0);
}

#[test]
fn a_layout_that_is_left_out_matches_either() {
    for layout in layouts() {
        let existing = create(&windowed_in(layout, 1000)).spec();
        assert_eq!(existing.difference(&Spec { layout: None, ..existing.clone() }), None);
        let other = existing.clone().with_layout(other_than(layout));
        assert_eq!(existing.difference(&other).map(|it| it.field), Some("layout"));
        assert_eq!(layout.to_string().parse(), Ok(layout));
    }
}

#[test]
fn the_period_defaults_to_a_quarter_of_the_retention_and_at_least_a_second() {
    for (retention, period) in [(86_400_000, 21_600_000), (2000, 1000), (10_001, 2501)] {
        let spec = Spec::new(1).with_retention(Duration::from_millis(retention));
        assert_eq!(create(&spec).spec().rotate_every, Some(Duration::from_millis(period)));
    }
}

#[test]
fn a_large_filter_stays_within_its_bits_per_key() {
    let spec = Spec::new(100_000_000);
    let bits = |spec: &Spec| Plan::new(spec).unwrap().bits_per_key();
    assert!((10.8..=11.0).contains(&bits(&spec)), "{}", bits(&spec));
    let no_grow = spec.clone().with_no_grow(true);
    assert!((10.1..=10.2).contains(&bits(&no_grow)), "{}", bits(&no_grow));
    let window = spec.with_retention(hours(24));
    assert!((14.7..=14.9).contains(&bits(&window)), "{}", bits(&window));
}

#[test]
fn a_filter_that_exceeds_the_budget_is_refused_and_charges_nothing() {
    let budget = MemoryBudget::new(1 << 20);
    let error = Filter::new(&Spec::new(100_000_000_000), &budget, at(0)).unwrap_err();
    assert!(matches!(error, Error::OverBudget { free: 1_048_576, .. }), "{error}");
    assert_eq!(budget.used_bytes(), 0);
}

#[test]
fn seeds_are_random_unless_given() {
    assert_ne!(create(&Spec::new(1)).spec().seed, create(&Spec::new(1)).spec().seed);
    assert_eq!(create(&Spec::new(1).with_seed(0)).spec().seed, Some(0));
}
