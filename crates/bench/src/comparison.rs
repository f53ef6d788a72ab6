//! Alternating the contenders' runs, and reporting them.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::bench::Bench;
use crate::clients::Load;
use crate::process::{CpuTicks, Process, children_cpu_time};

/// One run of one contender. Times are in microseconds, and CPU times for each request.
pub struct Sample {
    per_second: f64,
    server_cpu: f64,
    client_cpu: f64,
    p99: Option<f64>,
}

impl Sample {
    /// Runs `client`, and charges it the CPU time that `server` uses meanwhile.
    pub fn measure(server: &Process, client: impl FnOnce() -> Result<Load>) -> Result<Self> {
        Self::with_clock(|| server.cpu_time(), client)
    }

    pub fn without_server(client: impl FnOnce() -> Result<Load>) -> Result<Self> {
        Self::with_clock(|| Ok(Duration::ZERO), client)
    }

    fn with_clock(
        server_cpu: impl Fn() -> Result<Duration>,
        client: impl FnOnce() -> Result<Load>,
    ) -> Result<Self> {
        let before = (server_cpu()?, children_cpu_time()?);
        let load = client()?;
        ensure!(load.requests > 0.0, "the client completed no request");
        let each = |time: Duration| time.as_secs_f64() * 1e6 / load.requests;
        Ok(Self {
            per_second: load.per_second,
            server_cpu: each(server_cpu()? - before.0),
            client_cpu: each(children_cpu_time()? - before.1),
            p99: load.p99_micros,
        })
    }
}

/// A name, and a way to get one sample.
pub type Contender<'a> = (&'a str, &'a dyn Fn() -> Result<Sample>);

/// Prints a table, and how the first contender compares with the fastest of the others.
pub fn compare(bench: &Bench, title: &str, contenders: &[Contender]) -> Result<()> {
    let rows = alternate(bench, title, contenders)?;
    println!("{}", Verdict::against_fastest(title, &rows));
    Ok(())
}

/// Runs the contenders in turn, and prints a row for each.
pub fn alternate(bench: &Bench, title: &str, contenders: &[Contender]) -> Result<Vec<Row>> {
    println!("\n{title}; {} runs each", bench.rounds);
    let before = CpuTicks::read()?;
    let samples = in_turns(bench, contenders, |(name, run)| {
        run().with_context(|| format!("measuring {name}"))
    })?;
    let rows = contenders.iter().zip(&samples);
    let rows: Vec<_> = rows
        .map(|((name, _), samples)| Row::of(name, samples))
        .collect();
    println!(
        "{:26}  median IOPS    least     most   server CPU   client CPU   read p99 (us)",
        ""
    );
    rows.iter().for_each(|row| println!("{row}"));
    let stolen = CpuTicks::read()?.stolen_since(&before);
    if stolen >= 3 {
        println!("warning: the hypervisor took {stolen}% of the CPU time meanwhile");
    }
    Ok(rows)
}

/// Each contender's result in each round. They take turns at going first.
pub fn in_turns<C, T>(
    bench: &Bench,
    contenders: &[C],
    measure: impl Fn(&C) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..bench.rounds as usize {
        for index in (0..contenders.len()).map(|place| (place + round) % contenders.len()) {
            results[index].push(measure(&contenders[index])?);
        }
    }
    Ok(results)
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

/// One contender's runs. All but the rate are medians.
pub struct Row {
    name: String,
    pub rate: Spread,
    pub server_cpu: f64,
    client_cpu: f64,
    pub p99: Option<f64>,
}

impl Row {
    fn of(name: &str, samples: &[Sample]) -> Self {
        let spread = |value: fn(&Sample) -> f64| Spread::of(samples.iter().map(value));
        let p99s: Option<Vec<f64>> = samples.iter().map(|sample| sample.p99).collect();
        Self {
            name: name.to_owned(),
            rate: spread(|sample| sample.per_second),
            server_cpu: spread(|sample| sample.server_cpu).median,
            client_cpu: spread(|sample| sample.client_cpu).median,
            p99: p99s.map(|all| Spread::of(all.into_iter()).median),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Spread {
            least,
            median,
            most,
        } = self.rate;
        write!(
            f,
            "{:26}{median:13.0}{least:9.0}{most:9.0}{:13.1}{:13.1}",
            self.name, self.server_cpu, self.client_cpu
        )?;
        self.p99.map_or(Ok(()), |p99| write!(f, "{p99:11.0}"))
    }
}

pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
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

/// A ratio of which more is better.
pub struct Verdict {
    pub work: String,
    pub ratio: f64,
    /// What the ratio is of, such as "the IOPS of tgt".
    pub of: String,
}

impl Verdict {
    pub fn on_rate(work: &str, ours: &Row, theirs: &Row) -> Self {
        Self {
            work: work.to_owned(),
            ratio: ours.rate.median / theirs.rate.median,
            of: format!("the IOPS of {}", theirs.name),
        }
    }

    /// The first row against the fastest of the others.
    pub fn against_fastest(work: &str, rows: &[Row]) -> Self {
        let by_rate = |a: &&Row, b: &&Row| a.rate.median.total_cmp(&b.rate.median);
        let fastest = rows[1..].iter().max_by(by_rate).unwrap_or(&rows[0]);
        Self::on_rate(work, &rows[0], fastest)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} times {}", self.ratio, self.of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(name: &str, rates: &[f64]) -> Row {
        let samples = rates.iter().map(|&per_second| Sample {
            per_second,
            server_cpu: 1.0,
            client_cpu: 1.0,
            p99: None,
        });
        Row::of(name, &samples.collect::<Vec<_>>())
    }

    #[test]
    fn the_median_is_compared_with_that_of_the_fastest_peer() {
        let rows = [
            row("us", &[900.0, 10.0, 60.0]),
            row("slow", &[5.0]),
            row("fast", &[40.0, 20.0]),
        ];
        let verdict = Verdict::against_fastest("", &rows);
        assert_eq!(verdict.to_string(), "2.00 times the IOPS of fast");
    }
}
