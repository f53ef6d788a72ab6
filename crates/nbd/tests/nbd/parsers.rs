//! Seeded property tests.

use hotplate_export::Allowance;
use hotplate_nbd::NbdUrl;
use hotplate_nbd::wire::*;
use hotplate_net::Endpoint;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::{Hotplate, SIZE};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn chunk() -> impl Strategy<Value = Chunk> {
    let len = || 1..1u32 << 28;
    prop_oneof![
        Just(Chunk::None),
        (any::<u64>(), len()).prop_map(|(offset, len)| Chunk::Data { offset, len }),
        any::<(u64, u32)>().prop_map(|(offset, len)| Chunk::Hole { offset, len }),
        (any::<[u32; 3]>(), len()).prop_map(|([context, len, state], n)| Chunk::BlockStatus {
            context,
            len,
            state,
            more: n * 8
        }),
        (any::<(u32, u16)>(), len()).prop_map(|((error, message_len), more)| Chunk::Error {
            error,
            message_len,
            more
        }),
    ]
}

fn reply() -> impl Strategy<Value = Reply> {
    prop_oneof![
        any::<(u64, u32)>().prop_map(|(cookie, error)| Reply::Simple { cookie, error }),
        (any::<(u64, bool)>(), chunk()).prop_map(|((cookie, done), chunk)| Reply::Structured {
            cookie,
            done,
            chunk
        }),
    ]
}

/// Mostly near the edges of what is valid.
fn request() -> impl Strategy<Value = Request> {
    let flags = prop_oneof![3 => Just(0), 2 => 0..32u16, 1 => any::<u16>()];
    let offset = prop_oneof![0..9000u64, SIZE - 9000..SIZE + 9, u64::MAX - 9000..];
    let len = prop_oneof![8 => 0..9000u32, 1 => u32::MAX - 9..];
    (flags, 0..9u16, any::<u64>(), offset, len).prop_map(|(flags, command, cookie, offset, len)| {
        Request {
            flags,
            command,
            cookie,
            offset,
            len,
        }
    })
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_request_parses_back_once_it_is_whole(request in request(), cut in 0..Request::LEN) {
        prop_assert_eq!(Request::parse(&request.encode()), Ok(Some(request)));
        prop_assert_eq!(Request::parse(&request.encode()[..cut]), Ok(None));
    }

    #[test]
    fn a_reply_parses_back_once_it_is_whole(reply in reply()) {
        let bytes = reply.encode(&mut [0; Reply::MAX_LEN]).to_vec();
        prop_assert_eq!(Reply::parse(&bytes), Ok(Some((reply, bytes.len()))));
        for cut in 0..bytes.len() {
            prop_assert_eq!(Reply::parse(&bytes[..cut]), Ok(None));
        }
    }

    #[test]
    fn a_damaged_reply_never_takes_more_than_arrived(reply in reply(), at in 0..16usize, byte: u8) {
        let mut bytes = reply.encode(&mut [0; Reply::MAX_LEN]).to_vec();
        let at = bytes.len() - 1 - at;
        bytes[at] = byte;
        if let Ok(Some((_, len))) = Reply::parse(&bytes) {
            prop_assert!(len <= bytes.len());
        }
    }

    #[test]
    fn an_option_parses_back_only_at_its_own_length(
        flag: bool,
        export in vec(any::<u8>(), 0..20),
        wanted in vec(any::<u16>(), 0..4),
        queries in vec(vec(any::<u8>(), 0..9), 0..4),
    ) {
        let (export, queries) = (&export[..], queries.iter().map(Vec::as_slice).collect());
        for option in [ClientOption::Info { go: flag, export, wanted }, ClientOption::MetaContext { set: flag, export, queries }] {
            let (code, bytes) = (option.code(), option.encode());
            let data = &bytes[OptionHeader::LEN..];
            prop_assert_eq!(OptionHeader::parse(&bytes), Ok(OptionHeader { option: code, len: data.len() }));
            prop_assert_eq!(ClientOption::parse(code, data), Ok(option));
            prop_assert!(ClientOption::parse(code, &[data, &[0]].concat()).is_err());
            prop_assert!((0..data.len()).all(|cut| ClientOption::parse(code, &data[..cut]).is_err()));
        }
    }

    #[test]
    fn block_sizes_that_parse_can_be_divided_by(minimum in 0..1030u32, maximum in 0..1030u32) {
        let bytes = Info::BlockSize { minimum, preferred: 512, maximum }.encode();
        prop_assert_eq!(Info::parse(&bytes).is_ok(), minimum.count_ones() == 1 && maximum >= minimum);
    }

    #[test]
    fn a_url_is_kept_or_named_in_the_error(text in r"nbds?://[]\[:/?&=%a1é.]{0,12}") {
        let shown = text.parse::<NbdUrl>().map_or_else(|error| error.to_string(), |url| url.to_string());
        prop_assert!(shown.contains(&text));
    }
}

/// The cookies of the replies in `bytes`, which must hold nothing else.
fn answered(mut bytes: &[u8]) -> Vec<u64> {
    let mut cookies = Vec::new();
    while !bytes.is_empty() {
        let (reply, len) = Reply::parse(bytes).unwrap().unwrap();
        let more = match reply {
            Reply::Structured {
                chunk:
                    Chunk::Data { len: more, .. }
                    | Chunk::BlockStatus { more, .. }
                    | Chunk::Error { more, .. },
                ..
            } => more,
            _ => 0,
        };
        cookies.push(reply.cookie());
        bytes = &bytes[len + more as usize..];
    }
    cookies
}

/// Sends `input` through a pipe that holds `window` bytes, and returns all that comes back.
async fn converse(
    hotplate: &Hotplate,
    allowance: Allowance,
    input: &[u8],
    window: usize,
) -> Vec<u8> {
    let (ours, theirs) = tokio::io::duplex(window);
    let address = hotplate.address;
    let endpoint = Endpoint {
        peer: address,
        local: address,
        allowance,
        pacing: Default::default(),
        login: Default::default(),
        stop: Default::default(),
    };
    let (mut from_server, mut to_server) = tokio::io::split(ours);
    let mut output = Vec::new();
    let send = async {
        to_server.write_all(input).await?;
        to_server.shutdown().await
    };
    let _any_end = tokio::join!(
        hotplate.server.serve_stream(theirs, endpoint),
        send,
        from_server.read_to_end(&mut output)
    );
    output
}

#[test]
fn the_server_answers_each_request_once_however_the_stream_is_cut() {
    let hotplate = Hotplate::start(None);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let allowance = hotplate.acceptor.budget.allowance();
    let talk = |input: &[u8], window| {
        runtime.block_on(converse(&hotplate, allowance.clone(), input, window))
    };
    let options = [
        ClientOption::StructuredReply,
        ClientOption::MetaContext {
            set: true,
            export: b"",
            queries: vec![BASE_ALLOCATION],
        },
        ClientOption::Info {
            go: true,
            export: b"",
            wanted: vec![],
        },
    ];
    let handshake = [
        vec![0, 0, 0, 3],
        options.map(|option| option.encode()).concat(),
    ]
    .concat();
    let handshake_answer_len = talk(&handshake, 4096).len();

    let complete =
        |r: &Request| r.command != NBD_CMD_DISC && (r.command != NBD_CMD_WRITE || r.len < 9000);
    let cases = (
        vec(request().prop_filter("complete", complete), 0..20),
        5..5000usize,
        any::<(usize, u8)>(),
    );
    let outcome = TestRunner::new(seeded(200)).run(&cases, |(requests, window, (at, byte))| {
        let mut input = handshake.clone();
        for request in &requests {
            input.extend(request.encode());
            if request.command == NBD_CMD_WRITE {
                input.resize(input.len() + request.len as usize, 1);
            }
        }
        let mut asked: Vec<_> = requests.iter().map(|request| request.cookie).collect();
        let mut cookies = answered(&talk(&input, window)[handshake_answer_len..]);
        asked.sort_unstable();
        cookies.sort_unstable();
        prop_assert_eq!(cookies, asked);

        let at = at % input.len().min(300);
        input[at] = byte;
        talk(&input, 1 << 16);
        prop_assert!(
            allowance.try_charge(Allowance::MAX_BYTES).is_some(),
            "a charge leaked"
        );
        Ok(())
    });
    outcome.unwrap();
}
