//! The paper's three parameter studies. The expected rates are worked out from its equations 1, 2, 4 and 12.

use super::*;
use crate::certify::Workload;

#[track_caller]
fn assert_close(actual: f64, expected: f64) {
    assert!((actual - expected).abs() <= 1e-6 * expected, "{actual} is not {expected}");
}

/// Aborts a second under plain SI, SSI and validation.
fn rates(parameters: Parameters) -> [f64; 3] {
    let parameters = parameters.with_action_seconds(0.01);
    [parameters.snapshot_isolation(), parameters.ssi(), parameters.validate()]
        .map(|each| parameters.aborts_per_second(each))
}

#[test]
fn first_study_larger_queries_abort_only_under_ssi() {
    for (query_reads, query_aborts, update_aborts) in [(5.0, 0.00512, 1.288704), (50.0, 0.512, 2.049024)] {
        let study = Parameters { query_reads, ..Parameters::EXAMPLE }.with_action_seconds(0.01);
        assert_close(study.ssi().query * 8000.0, query_aborts);
        assert_close(study.ssi().update * 2000.0, update_aborts);
        assert_close(study.snapshot_isolation().update * 2000.0, 1.28);
        assert_eq!(study.snapshot_isolation().query, 0.0);
        assert_eq!(study.validate(), study.snapshot_isolation());
        assert_eq!(study.recommendation(), Mode::Validate);
    }
}

#[test]
fn second_study_ssi_joins_the_others_when_no_queries_are_left() {
    let study = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0].map(|share| {
        rates(Parameters {
            updates_per_second: 1e4 * share,
            queries_per_second: 1e4 * (1.0 - share),
            ..Parameters::EXAMPLE
        })
    });
    assert_eq!(study[0], [0.0; 3]);
    for pair in study.windows(2) {
        let [plain, ssi, validate] = pair[1];
        assert!((0..3).all(|each| pair[1][each] > pair[0][each]));
        assert!(ssi > plain && validate == plain);
    }
    assert_close(study[3][1], 11.52 + 2.304 + 3.483648);
    assert_close(study[5][0], 32.0);
    assert_close(study[5][1], 32.128);
}

#[test]
fn third_study_validation_wins_once_updates_write_most_of_what_they_read() {
    let base =
        Parameters { updates_per_second: 8000.0, queries_per_second: 2000.0, update_reads: 6.0, ..Parameters::EXAMPLE };
    let study = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0].map(|update_writes| Parameters { update_writes, ..base });
    let [plain, ssi, validate] = rates(study[0]);
    assert_close(plain, 8.96);
    assert_close(validate, 53.76);
    assert_close(ssi, 8.96 + 2.688 + 0.1806336 + 4.3029504);
    let [plain, ssi, validate] = rates(study[5]);
    assert_close(plain, 552.96);
    assert!(validate == plain && ssi > validate);
    let modes = study.map(|each| each.with_action_seconds(0.01).recommendation());
    assert_eq!(modes, [Mode::Precise, Mode::Precise, Mode::Precise, Mode::Validate, Mode::Validate, Mode::Validate]);
}

#[test]
fn a_crowded_database_gives_chances_of_at_most_one_and_a_warning() {
    let crowded = Parameters { objects: 10.0, ..Parameters::EXAMPLE };
    assert_eq!(crowded.ssi(), Chances { update: 1.0, query: 1.0 });
    assert!(crowded.to_string().contains("assumes that aborts are rare"));
    assert!(!Parameters::EXAMPLE.to_string().contains("assumes"));
}

#[test]
fn metrics_of_several_databases_add_up_to_the_parameters() {
    let half = Workload {
        updates: 1000,
        queries: 4000,
        update_reads: 2000,
        update_writes: 2000,
        query_reads: 200_000,
        updates_during_updates: 80_000,
        updates_during_queries: 4_000_000,
        sampled_pairs: 1_000_000,
        overlapping_pairs: 2,
    };
    let family = |(name, help, value)| {
        format!("# HELP {name} {help}\n{name}{{database=\"a}} 7\"}} {value}\n{name}{{database=\"b\"}} {value}\n")
    };
    let text = half.counters().map(family).concat() + "unskew_uptime_seconds 1\n";
    assert_eq!(Parameters::from_metrics(&text).unwrap(), Parameters::EXAMPLE);
    assert!(Parameters::from_metrics("unskew_uptime_seconds 1\n").unwrap_err().to_string().contains("--mode observe"));
}
