"""A small, seeded version of benchmarks/intervals.py and benchmarks/fact_intervals.py."""

import fact_intervals
import interval_designs
import interval_measures
import pytest

import jaxcov

pytestmark = [pytest.mark.slow, pytest.mark.expects("explosive", "weakly_identified")]
NEAR_A_BOUND, PLAIN = interval_designs.NEAR_A_BOUND, interval_designs.PLAIN


def measured(name, replicates):
    return interval_designs.designs()[name][2](replicates)


def test_the_default_covers_near_a_bound_where_walds_does_not_and_is_not_wide():
    found = measured("A", 150)
    assert min(found["covers"].values()) > 0.9 > 0.8 > min(found["wald"].values())
    assert max(found["widths"].values()) < 1.6


@pytest.mark.expects("not_identified")
def test_it_covers_on_real_people_where_the_model_is_wrong(wagepan_frame):
    draw = interval_measures.resampled(wagepan_frame, id="nr", time="year", y="lwage")
    found = interval_measures.intervals(interval_designs.fitting("hip", draw), None, 60)
    assert min(found["covers"].values()) > 0.88


@pytest.mark.parametrize("name", ["small cells", "optimal weights", "few clusters"])
@pytest.mark.longest
def test_studies_find_that_it_covers_where_the_papers_intervals_fail(name):
    wagepan = jaxcov.read_panel("example:wagepan", experience="exper")
    design = {
        "small cells": {"like": wagepan, "moments": {"by": "entry"}},
        "optimal weights": interval_designs.SMALL
        | {"shocks": interval_designs.FAT_TAILS, "weights": "optimal"},
        "few clusters": interval_designs.in_eight_clusters(),
    }[name]
    default, papers = (
        interval_measures.by_study("sty", PLAIN, 300, **design, **options)["covers"].values()
        for options in ({}, {"se": "sandwich", "intervals": "wald"})
    )
    assert min(papers) < 0.9 < min(default)


@pytest.mark.parametrize("name", ["K2", "S2"])
@pytest.mark.longest
def test_likelihoods_and_simulated_moments_cover_near_a_bound(name):
    assert min(measured(name, 12)["covers"].values()) >= 0.8


def test_the_over_identification_test_keeps_its_size():
    assert 0.015 < measured("G", 300)["rejects"] < 0.09


@pytest.mark.longest
def test_a_comparison_of_groups_keeps_its_size():
    found = measured("W", 40)
    assert (found["none"], found["rejects"] < 0.13) == (0, True)


def test_the_distance_test_keeps_its_size_on_a_bound():
    draw = interval_measures.simulated("sty", PLAIN, people=400, periods=8)

    def test(number):
        result = jaxcov.fit("hip", draw(number), se=None)
        return result.distance_test(interval_designs.NO_GROWTH, bootstrap=39, seed=number)

    found = interval_measures.tests(test, 100)
    assert found["none"] == 0
    assert 0 < found["rejects"] < 0.12


@pytest.mark.longest
def test_facts_cover_with_fat_tails_and_ties():
    assert min(fact_intervals.coverage("ties", 150).values()) > 0.88
