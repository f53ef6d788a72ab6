//! Other people's clients against our server.

use crate::support::*;

#[test]
fn nbdinfo_lists_the_exports_and_their_features() {
    let hotplate = Hotplate::start(None);
    let listing = run(&["nbdinfo", "--list", &hotplate.url()]);
    let (disk, iso) = listing.split_once("export=\"iso\"").unwrap();
    let features = [
        "cache",
        "df",
        "fast_zero",
        "flush",
        "fua",
        "multi_conn",
        "trim",
        "zero",
    ];
    let facts = [
        "export=\"disk0\"",
        "base:allocation",
        "block_size_preferred: 4096",
        "block_size_maximum: 33554432",
    ];
    let features = features.map(|feature| format!("can_{feature}: true"));
    for fact in features.iter().map(String::as_str).chain(facts) {
        assert!(disk.contains(fact), "no {fact} in {listing}");
    }
    assert!(iso.contains("is_read_only: true"), "{listing}");
    assert!(
        !attempt(&["nbdinfo", &format!("{}/other", hotplate.url())])
            .status
            .success()
    );
}

#[test]
fn an_image_goes_in_by_one_client_and_out_by_the_other() {
    let (hotplate, folder) = (Hotplate::start(None), Folder::new());
    let (url, copy) = (hotplate.url(), folder.path("copy"));
    let mut image = random_bytes(1, SIZE as usize);
    run(&[
        "qemu-img",
        "convert",
        "-n",
        "-W",
        "-f",
        "raw",
        "-O",
        "raw",
        &folder.file("a", &image),
        &url,
    ]);
    run(&["nbdcopy", "--connections=4", &url, &copy]);
    assert!(std::fs::read(&copy).unwrap() == image);

    image.reverse();
    image[1 << 20..20 << 20].fill(0);
    run(&[
        "nbdcopy",
        "--flush",
        "--request-size=33554432",
        &folder.file("b", &image),
        &url,
    ]);
    run(&[
        "qemu-img",
        "compare",
        "-f",
        "raw",
        "-F",
        "raw",
        &folder.path("b"),
        &url,
    ]);
}

#[test]
fn qemu_io_writes_zeroes_and_discards_at_any_offset() {
    let hotplate = Hotplate::start(None);
    let url = hotplate.url();
    let steps = [
        "write -P 7 0 4M",
        "write -f -P 9 4095 3",
        "write -z 10000 70001",
        "write -z -u -n 1M 1M",
        "discard 3M 1M",
        "flush",
        "read -P 7 0 4095",
        "read -P 9 4095 3",
        "read -P 7 4098 5902",
        "read -P 0 10000 70001",
        "read -P 7 80001 968575",
        "read -P 0 1M 1M",
        "read -P 7 2M 1M",
        "read -P 0 3M 1M",
    ];
    let mut command = vec!["qemu-io", "-f", "raw", "-d", "unmap", &url];
    command.extend(steps.iter().flat_map(|step| ["-c", step]));
    run(&command);
}

#[test]
fn block_status_tells_data_from_holes() {
    let hotplate = Hotplate::start(None);
    let url = hotplate.url();
    run(&["qemu-io", "-f", "raw", "-c", "write 4M 2M", &url]);
    let map = run(&["nbdinfo", "--map", &url]);
    let words: Vec<_> = map.split_whitespace().collect();
    assert_eq!(
        words.join(" "),
        "0 4194304 3 hole,zero 4194304 2097152 0 data 6291456 44040192 3 hole,zero"
    );
    let map = run(&["qemu-img", "map", "-f", "raw", &url]);
    assert!(
        map.split_whitespace()
            .collect::<Vec<_>>()
            .windows(2)
            .any(|w| w == ["0x400000", "0x200000"]),
        "{map}"
    );
}

#[test]
fn fio_verifies_random_writes_from_two_connections() {
    let hotplate = Hotplate::start(None);
    let uri = format!("--uri={}", hotplate.url());
    let job = "fio --name=verify --ioengine=nbd --rw=randwrite --bsrange=512-128k --iodepth=32 --numjobs=2 \
               --size=24m --offset_increment=24m --verify=crc32c --verify_state_save=0";
    run(&job.split_whitespace().chain([&*uri]).collect::<Vec<_>>());
}
