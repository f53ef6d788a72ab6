//! Alternating the contenders' runs, and reporting them.

use anyhow::{Context, Result, ensure};

use crate::Bench;
use crate::clients::Load;
use crate::process::Process;

/// One run of one contender.
pub struct Sample {
    per_second: f64,
    cpu_micros_per_request: f64,
}

impl Sample {
    /// Runs `client`, and charges it the CPU time that `server` uses meanwhile.
    pub fn measure(server: &Process, client: impl FnOnce() -> Result<Load>) -> Result<Self> {
        let before = server.cpu_time()?;
        let load = client()?;
        let cpu = server.cpu_time()? - before;
        ensure!(load.requests > 0.0, "the client completed no request");
        Ok(Self {
            per_second: load.per_second,
            cpu_micros_per_request: cpu.as_secs_f64() * 1e6 / load.requests,
        })
    }
}

/// A name, and a way to get one sample.
pub type Contender<'a> = (&'a str, &'a dyn Fn() -> Result<Sample>);

/// Prints a table, and how the first contender compares with the fastest of the others.
/// `target` is the ratio of their rates that is aimed for.
pub fn compare(
    bench: &Bench,
    title: &str,
    contenders: &[Contender],
    target: Option<f64>,
) -> Result<()> {
    println!(
        "\n{title}; {} runs of {:?} each",
        bench.rounds, bench.duration
    );
    let mut samples: Vec<Vec<Sample>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..bench.rounds as usize {
        // Each takes its turn at going first.
        for index in (0..contenders.len()).map(|place| (place + round) % contenders.len()) {
            let (name, run) = contenders[index];
            samples[index].push(run().with_context(|| format!("measuring {name}"))?);
        }
    }
    let rows = contenders.iter().zip(&samples);
    let rows: Vec<_> = rows
        .map(|((name, _), samples)| Row::of(name, samples))
        .collect();
    print!("{}", report(&rows, target));
    Ok(())
}

struct Row<'a> {
    name: &'a str,
    rate: Spread,
    cpu: Spread,
}

impl<'a> Row<'a> {
    fn of(name: &'a str, samples: &[Sample]) -> Self {
        Self {
            name,
            rate: Spread::of(samples.iter().map(|sample| sample.per_second)),
            cpu: Spread::of(samples.iter().map(|sample| sample.cpu_micros_per_request)),
        }
    }
}

struct Spread {
    least: f64,
    median: f64,
    most: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            least: values[0],
            median: values[last / 2].midpoint(values[last.div_ceil(2)]),
            most: values[last],
        }
    }
}

fn report(rows: &[Row], target: Option<f64>) -> String {
    let line = |[name, median, least, most, cpu]: [&str; 5]| {
        format!("{name:<24}{median:>12}{least:>10}{most:>10}{cpu:>24}\n")
    };
    let mut text = line(["", "median IOPS", "least", "most", "server CPU us/request"]);
    for Row { name, rate, cpu } in rows {
        let [median, least, most] =
            [rate.median, rate.least, rate.most].map(|rate| format!("{rate:.0}"));
        text += &line([name, &median, &least, &most, &format!("{:.1}", cpu.median)]);
    }
    let (ours, others) = (&rows[0], rows[1..].iter());
    if let Some(best) = others.max_by(|a, b| a.rate.median.total_cmp(&b.rate.median)) {
        let (ratio, cpu) = (
            ours.rate.median / best.rate.median,
            ours.cpu.median / best.cpu.median,
        );
        text += &format!(
            "{} against {}: {ratio:.2} times the IOPS, {cpu:.2} times the CPU per request",
            ours.name, best.name
        );
        if let Some(target) = target {
            text += &format!(
                "; target {target}: {}",
                if ratio >= target { "met" } else { "MISSED" }
            );
        }
        text += "\n";
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row<'a>(name: &'a str, rates: &[f64], cpu_micros_per_request: f64) -> Row<'a> {
        let samples = rates.iter().map(|&per_second| Sample {
            per_second,
            cpu_micros_per_request,
        });
        Row::of(name, &samples.collect::<Vec<_>>())
    }

    #[test]
    fn the_median_is_compared_with_that_of_the_fastest_peer() {
        let rows = [
            row("us", &[900.0, 10.0, 60.0], 2.0),
            row("slow", &[5.0], 1.0),
            row("fast", &[40.0, 20.0], 8.0),
        ];
        let verdict =
            "us against fast: 2.00 times the IOPS, 0.25 times the CPU per request; target 2: met\n";
        assert!(report(&rows, Some(2.0)).ends_with(verdict));
        assert!(report(&rows, Some(2.1)).ends_with("MISSED\n"));
    }
}
