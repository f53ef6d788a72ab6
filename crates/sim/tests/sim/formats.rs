use std::io::Write;
use std::process::Command;
use std::time::Duration;

use hotplate_sim::Kind::{self, Discard, DurableWrite, Flush, Read};
use hotplate_sim::{Format, Request, Trace};

const MIB: u64 = 1 << 20;

const MSR: &str = "\
128166372000000000,web,0,Read,8192,4096,120
128166372000002500,web,1,Write,512,1024,95
128166372015000000,web,0,Read,1048576,512,7
";
const SPC: &str = "\
0,16,4096,r,0.500000
1,1,1024,W,0.500250
0,2048,512,R,2.000000,optional
";
const ARC: &str = "16 8 0 0\n1 2 0 1\n2048 1 0 2\n";
const FIO2: &str = "\
fio version 2 iolog
/dev/a add
/dev/a open
/dev/a read 8192 4096
/dev/a wait 250 0
/my files/b write 512 1024
/dev/a wait 1499750 0
/dev/a read 1048576 512
/dev/a close
";
const FIO3: &str = "\
fio version 3 iolog
7 /dev/a add
1000 /dev/a read 8192 4096
1250 /dev/b write 512 1024
1501000 /dev/a read 1048576 512
";
const BLKPARSE: &str = "\
Input file sda.blktrace.0 added
  8,32   0        9     0.000000000     0  C   W 99 + 8 [0]
  8,0    1        1     0.000000000  4162  Q  RA 16 + 8 [my app]
  8,0    1        2     0.000001000  4162  G  RA 16 + 8 [my app]
  8,0    1        3     0.000002000  4162  P   N [my app]
  8,0    1        4     0.000003000  4162 UT   N [my app] 1
  8,0    1        0     0.000004000     0  m   N bfq4162S add_request 1
  8,16   0        1     0.000249000   301  A  WS 1 + 2 <- (8,17) 0
  8,16   0        2     0.000250000   301  Q  WS 1 + 2 [jbd2/sdb1-8]
  8,0    0        5     0.000300000   977  Q   R 36 (12 01 80 00 24 00 ..) [scsi_id]
  8,0    1        6     1.500000000  4162  Q   R 2048 + 1 [my app]
  8,0    1        7     1.500100000     0  C   R 2048 + 1 [0]
CPU0 (sda):
 Reads Queued:           2,        4KiB\t Writes Queued:           1,        1KiB
 IO unplugs:             0        \t Timer unplugs:           1

Throughput (R/W): 2KiB/s / 0KiB/s
Events (sda): 10 entries
Skips: 0 forward (0 -   0.0%)
";
const SAMPLES: [(Format, &str); 6] = [
    (Format::Msr, MSR),
    (Format::Spc, SPC),
    (Format::Arc, ARC),
    (Format::Fio, FIO2),
    (Format::Fio, FIO3),
    (Format::Blkparse, BLKPARSE),
];

fn open(bytes: impl AsRef<[u8]>) -> Result<Trace, String> {
    Trace::from_stream("trace", bytes.as_ref(), &|_| ()).map_err(|error| error.to_string())
}

fn requests(bytes: impl AsRef<[u8]>) -> Vec<Request> {
    open(bytes).unwrap().requests().flatten().collect()
}

fn error(bytes: impl AsRef<[u8]>) -> String {
    open(bytes).err().expect("it should be refused")
}

fn at(micros: u64, kind: Kind, offset: u64, len: u64) -> Request {
    Request::new(Duration::from_micros(micros), kind, offset, len)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

#[test]
fn each_format_is_detected_and_its_disks_are_laid_end_to_end() {
    for (format, text) in SAMPLES {
        let (second, last) = match format {
            Format::Arc => (at(0, Read, 512, 1024), 0),
            _ => (at(250, Kind::Write, 2 * MIB + 512, 1024), 1_500_000),
        };
        let expected = [at(0, Read, 8192, 4096), second, at(last, Read, MIB, 512)];
        assert_eq!(requests(text), expected, "{format}");
        let summary = open(text).unwrap().summary().clone();
        assert_eq!(summary.format, Some(format));
        assert_eq!(summary.footprint_bytes, 3 * 4096);
    }
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    for (format, text) in SAMPLES {
        let marked = format!("\u{feff}{text}");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        let (front, back) = text.as_bytes().split_at(20);
        let texts = [
            format!("Disk trace of 3 May 2024\n\n{text}"),
            format!("first,second,third,fourth\n{text}"),
            format!("# a comment\n{text},,,\n\x1a"),
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            text.replace('\n', " \n\n \t\n"),
            text.replace(',', ";"),
            text.replace([',', ' '], ";"),
            text.replace(',', ";").replace('.', ","),
            text.trim_end().to_owned(),
            text.to_uppercase(),
            text.to_lowercase(),
            marked.clone(),
        ];
        let encoded = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            [b"Caf\xe9 trace\n", text.as_bytes()].concat(),
            [gzip(front), gzip(back)].concat(),
            [zstd(front), zstd(back)].concat(),
        ];
        let variants = texts.map(String::into_bytes).into_iter().chain(encoded);
        for (number, variant) in variants.enumerate() {
            let found = open(variant).map(|trace| trace.requests().flatten().collect());
            assert_eq!(found, Ok(requests(text)), "{format}, variant {number}");
        }
    }
}

#[test]
fn a_header_names_the_columns_and_may_come_again() {
    let header = "Size, \"Offset\", Type, Disk Number, Hostname, Timestamp\nB,B,,,,ticks\n";
    let text =
        format!("{header}5.12E+2,4096.0,read,0,\"a,b\",0\n{header}8,0,WRITE,00,\"A,B\",10\n");
    let expected = [at(0, Read, 4096, 512), at(1, Kind::Write, 0, 8)];
    assert_eq!(requests(text), expected);
}

#[test]
fn blkparse_flushes_and_fua_are_kept_and_a_filtered_trace_is_read() {
    for action in ["Q", "D", "C"] {
        let events = ["FWS [kworker]", "FWFS 8 + 8 [jbd2]", "DS 0 + 16 [fstrim]"];
        let text = events.map(|event| format!("8,0 0 1 0.000000000 9 {action} {event}\n"));
        let expected = [
            at(0, Flush, 0, 0),
            at(0, Flush, 0, 0),
            at(0, DurableWrite, 4096, 4096),
            at(0, Discard, 0, 8192),
        ];
        assert_eq!(requests(text.concat()), expected);
    }
}

#[test]
fn a_log_that_fio_wrote_is_read() {
    let folder = tempfile::tempdir().unwrap();
    let job = "--name=job --size=1m --rw=randrw --fsync=16 --write_iolog=log";
    let mut fio = Command::new("fio");
    let output = fio.args(job.split(' ')).current_dir(&folder).output();
    assert!(output.expect("this test needs fio").status.success());
    let trace = Trace::open(folder.path().join("log"), &|_| ()).unwrap();
    let summary = trace.summary();
    assert_eq!(summary.reads + summary.writes, 256);
    assert_eq!(summary.footprint_bytes, MIB);
    assert!(summary.flushes > 0);
}

#[test]
fn time_never_runs_backwards_or_leaps() {
    let stamps = ["100", "99.5", "101", "0", "2", "1e9"];
    let text = stamps.map(|stamp| format!("0,0,512,r,{stamp}\n")).concat();
    let times = requests(text).into_iter().map(|r| r.time.as_secs());
    assert_eq!(Vec::from_iter(times), [0, 0, 1, 1, 3, 3603]);
}

#[test]
fn a_bad_line_is_named_wherever_it_is() {
    let cases = [
        (MSR, "8192", "8x92", "line 1: the offset must be"),
        (MSR, "Write", "Wrote", "line 2: expected Read or Write"),
        (MSR, ",512,7", ",51", "line 3: expected 7 fields, found 6"),
        (
            MSR,
            "128166372000002500",
            "1.28E+17",
            "line 2: the timestamp",
        ),
        (MSR, ",1024,", ",1.024,", "line 2: the size"),
        (MSR, ",1024,", ",99999999999,", "line 2: a transfer of"),
        (MSR, ",1024,", ",1.000,", "line 2: the size"),
        (MSR, "128166372000002500", "#N/A", "line 2: the timestamp"),
        (MSR, ",web,", ".5,web,", "line 1: the timestamp"),
        (SPC, "1,1,", "1,-1,", "line 2: the LBA"),
        (
            SPC,
            "2048",
            "18446744073709551615",
            "line 3: the request ends",
        ),
        (ARC, "1 2 0 1", "words", "line 2: expected 4 fields"),
        (FIO2, "write", "wrote", "line 6: unknown action"),
        (FIO3, "1250 ", "", "line 4: the timestamp"),
        (BLKPARSE, "Q  WS 1 + 2", "Q  WS 1 +", "line 9: the length"),
        (
            BLKPARSE,
            "8,16   0        2",
            "words",
            "line 9: expected an event",
        ),
    ];
    for (text, good, bad, expected) in cases {
        for line_end in ["\n", "\r\n"] {
            let error = error(text.replace(good, bad).replace('\n', line_end));
            assert!(error.contains(expected), "{error}");
        }
    }
}

#[test]
fn a_request_with_no_plain_number_is_not_skipped_as_a_title() {
    for line in [
        r#""128,166,372,000",web,0,Read,"8,192","4,096","1,189""#,
        "128.166.372.000,web,0,Read,8.192,4.096,1.189",
        "128\u{a0}166,web,0,Read,8\u{a0}192,4\u{a0}096,1\u{a0}189",
        "1.28E+17,web,0,Read,8.2E+3,4.1E+3,1.2E+3",
    ] {
        for rest in ["", MSR] {
            let error = error(format!("{line}\n{rest}"));
            assert!(error.contains("line 1: the timestamp"), "{error}");
        }
    }
    let dated = format!("2024-01-02,12:30:00\n{MSR}");
    assert_eq!(requests(dated), requests(MSR));
}

#[test]
fn what_is_no_trace_is_refused_with_the_reason() {
    assert!(error("").contains("holds no reads or writes"));
    assert!(error("title\n1 2 3 4 5\n").contains("line 2 is: `1 2 3 4 5`"));
    assert!(error(b"\xfd7zXZ\0").contains("xzcat"));
    assert!(error(vec![0; 1 << 20]).contains("is this a text file?"));
    for packed in [gzip(MSR.as_bytes()), zstd(MSR.as_bytes())] {
        assert!(error(&packed[..packed.len() - 5]).starts_with("cannot read trace"));
    }
}

#[test]
fn damaged_files_never_panic_and_stay_within_their_volume() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..3000 {
        let mut bytes = SAMPLES[round % 6].1.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let start = rng.usize(..=bytes.len());
            let end = bytes.len().min(start + rng.usize(..6));
            let byte = rng.choice(*b"09,; \n\"+.F\0\xff").unwrap();
            bytes.splice(start..end, vec![byte; rng.usize(..4).pow(3)]);
        }
        if let Ok(trace) = open(bytes) {
            let mut requests = trace.requests().map(Result::unwrap);
            assert!(requests.all(|r| r.offset + r.len <= trace.summary().volume_bytes));
        }
    }
}

#[test]
fn a_huge_footprint_is_estimated_closely() {
    let reads = (0..200).map(|n| at(0, Read, n << 32, 1 << 32));
    let trace = Trace::from_requests("huge", reads.collect());
    let ratio = trace.summary().footprint_bytes as f64 / (200u64 << 32) as f64;
    assert!((0.99..1.01).contains(&ratio), "{ratio}");
}
