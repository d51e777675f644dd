//! Compartment models of epidemics, solved by the classical Runge-Kutta method.

use calibrant_common::Builtin;

/// The state at the end of each day, from day 1.
fn daily<const N: usize>(
    start: [f64; N],
    steps_a_day: u32,
    rates: impl Fn(f64, [f64; N]) -> [f64; N],
) -> impl Iterator<Item = [f64; N]> {
    let step = 1.0 / f64::from(steps_a_day);
    let along =
        |state: [f64; N], slope: [f64; N], time: f64| std::array::from_fn(|i| state[i] + time * slope[i]);
    (0u32..).scan(start, move |state, day| {
        for part in 0..steps_a_day {
            let time = f64::from(day) + f64::from(part) * step;
            let first = rates(time, *state);
            let second = rates(time + 0.5 * step, along(*state, first, 0.5 * step));
            let third = rates(time + 0.5 * step, along(*state, second, 0.5 * step));
            let fourth = rates(time + step, along(*state, third, step));
            let slope = std::array::from_fn(|i| (first[i] + 2.0 * (second[i] + third[i]) + fourth[i]) / 6.0);
            *state = along(*state, slope, step);
        }
        Some(*state)
    })
}

/// Boys in bed on days 1 to 14, in a school of 763.
pub(super) fn influenza(beta: f64, gamma: f64, start: f64) -> Vec<f64> {
    const BOYS: f64 = 763.0;
    let rates = |_, [susceptible, ill]: [f64; 2]| {
        let infections = beta * susceptible * ill / BOYS;
        [-infections, infections - gamma * ill]
    };
    daily([BOYS - start, start], 10, rates).take(14).map(|[_, ill]| ill).collect()
}

/// The susceptible, infectious and recovered among 1,000 people on day 10.
pub(super) fn sirs(infection: f64, recovery: f64, waning: f64) -> Vec<f64> {
    let rates = |_, [susceptible, infectious, recovered]: [f64; 3]| {
        let (fall_ill, recover, relapse) =
            (infection * susceptible * infectious / 1000.0, recovery * infectious, waning * recovered);
        [relapse - fall_ill, fall_ill - recover, recover - relapse]
    };
    daily([950.0, 50.0, 0.0], 10, rates).skip(9).take(1).flatten().collect()
}

/// The infectious and then the recovered on six days, under a contact rate that moves from `early`
/// to `middle` over days 0 to 100, and on to `late` over days 180 to 270.
pub(super) fn seirs(
    [birth, death, early, middle, late, onset, fatality, recovery, waning]: [f64; 9],
) -> Vec<f64> {
    let rates = |day: f64, state: [f64; 4]| {
        let [susceptible, exposed, infectious, recovered] = state;
        let people: f64 = state.iter().sum();
        let contact = early
            + (middle - early) * (day / 100.0).min(1.0)
            + (late - middle) * ((day - 180.0) / 90.0).clamp(0.0, 1.0);
        let infections = contact * susceptible * infectious / people;
        [
            birth * people + waning * recovered - infections - death * susceptible,
            infections - (onset + death) * exposed,
            onset * exposed - (fatality + recovery + death) * infectious,
            recovery * infectious - (waning + death) * recovered,
        ]
    };
    let path: Vec<[f64; 4]> = daily([900.0, 100.0, 0.0, 0.0], 1, rates).take(350).collect();
    [2, 3]
        .into_iter()
        .flat_map(|group| Builtin::SEIRS_DAYS.map(|day| path[day as usize - 1][group]))
        .collect()
}
