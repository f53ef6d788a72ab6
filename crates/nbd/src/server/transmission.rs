//! A connection's requests and replies. What the cache can do at once is done inline; the rest
//! runs side by side in the connection's task, and is answered as it ends.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use hotplate_export::{Author, Charge, Client, Intent, Payload, Place};
use hotplate_net::{Endpoint, Expect, PeerWatch, Transfer};

use super::commands::{self, Failure, Success};
use super::liveness::Liveness;
use super::negotiation::{ALLOCATION_CONTEXT, Agreement};
use crate::Link;
use crate::wire::*;

struct Finished {
    request: Request,
    charge: Charge,
    outcome: Result<Success, Failure>,
}

/// What the next bytes from the client are.
enum Incoming {
    Header,
    /// It has a place among the pending writes if its data did not come with it.
    Data(Request, Charge, Payload, Option<Place>),
    /// The rest of a refused write.
    Unwanted(Request, Failure, usize),
    /// Nothing more is taken.
    Closed,
}

struct Session<'a> {
    link: Link,
    agreement: &'a Agreement,
    client: &'a Client,
    author: Author,
    liveness: Liveness,
    incoming: Incoming,
    running: FuturesUnordered<BoxFuture<'a, Finished>>,
    /// Reused for the blocks of each hit.
    blocks: Vec<Bytes>,
    said_goodbye: bool,
    /// A request that cannot be finished then gets no answer, so that a client that reconnects
    /// sends it again.
    is_ending: bool,
    violation: Option<Malformed>,
}

pub(super) async fn serve(
    link: Link,
    agreement: &Agreement,
    endpoint: &Endpoint,
    patience: Duration,
    peer: Option<PeerWatch>,
) -> io::Result<()> {
    let label = format!("nbd {}", endpoint.peer);
    let client = Client::new(&agreement.listing.export, &label, patience);
    let mut session = Session {
        link,
        agreement,
        client: &client,
        author: label.into(),
        liveness: Liveness::new(peer),
        incoming: Incoming::Header,
        running: FuturesUnordered::new(),
        blocks: Vec::new(),
        said_goodbye: false,
        is_ending: false,
        violation: None,
    };
    let removed = agreement.listing.removed.child_token();
    let ended = tokio::select! {
        biased;
        result = poll_fn(|cx| session.poll(cx)) => Some(result),
        () = endpoint.stop.cancelled() => None,
        () = removed.cancelled() => None,
    };
    (session.incoming, session.is_ending) = (Incoming::Closed, true);
    client.lose_patience();
    let result = match ended {
        Some(result) => result,
        None => poll_fn(|cx| session.poll(cx)).await,
    };
    session.give_up();
    // A client may take the close to mean that none of its writes can still land.
    while session.running.next().await.is_some() {}
    if session.said_goodbye {
        client.logout();
    }
    if let Some(violation) = session.violation {
        return Err(violation.into());
    }
    result?;
    session.link.close().await
}

impl Session<'_> {
    /// Ready when no more is taken, and all that was taken is answered.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            let expect = self.take_requests(cx);
            if let Incoming::Data(.., Some(place)) = &self.incoming
                && self.liveness.poll_is_overdue(cx, place).is_ready()
            {
                let why =
                    "the client stalled in the middle of a write that others were waiting for";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, why)));
            }
            while !self.running.is_empty()
                && let Poll::Ready(Some(finished)) = self.running.poll_next_unpin(cx)
            {
                self.reply(&finished.request, finished.outcome);
                self.link.replies.hold(finished.charge);
            }
            if matches!(self.incoming, Incoming::Closed)
                && self.running.is_empty()
                && self.link.is_flushed()
            {
                return Poll::Ready(Ok(()));
            }
            if ready!(self.link.poll_transfer(cx, expect))? == Transfer::Ended {
                self.give_up();
            }
        }
    }

    /// For a client that has left without a word, and may be sending its requests elsewhere.
    fn give_up(&mut self) {
        (self.incoming, self.is_ending) = (Incoming::Closed, true);
        self.client.lose_patience();
        drop(
            self.client
                .export()
                .pending()
                .give_up(|write| write.author == self.author),
        );
    }

    fn enter(&self, request: &Request) -> Place {
        self.client.export().pending().enter(Intent {
            author: self.author.clone(),
            tag: None,
            bytes: request.offset..request.offset + u64::from(request.len),
            // The connection's allowance covers it to the end.
            held: 0,
        })
    }

    /// Takes all that has arrived and has room, and says what to wait for.
    fn take_requests(&mut self, cx: &mut Context<'_>) -> Expect {
        loop {
            let received = &mut self.link.received;
            match &mut self.incoming {
                Incoming::Closed => return Expect::Nothing,
                Incoming::Header if self.link.replies.is_full() => {
                    self.liveness.note_backlog();
                    return Expect::Nothing;
                }
                Incoming::Header => match Request::parse(received.bytes()) {
                    Ok(None) => return Expect::Requests,
                    Ok(Some(request)) if self.begin(cx, request).is_pending() => {
                        self.liveness.note_backlog();
                        return Expect::Nothing;
                    }
                    Ok(Some(_)) => self.link.received.consume(Request::LEN),
                    Err(violation) => {
                        self.violation = Some(violation);
                        self.incoming = Incoming::Closed;
                    }
                },
                Incoming::Data(_, _, payload, _) => {
                    received.consume(payload.push(received.bytes()));
                    if payload.missing() > 0 {
                        return Expect::OwedData;
                    }
                    self.liveness.note_data_complete();
                    self.end_write();
                }
                Incoming::Unwanted(_, _, left) => {
                    let skipped = received.bytes().len().min(*left);
                    received.consume(skipped);
                    *left -= skipped;
                    if *left > 0 {
                        return Expect::Requests;
                    }
                    self.end_write();
                }
            }
        }
    }

    /// Pending while there is no room for the request.
    fn begin(&mut self, cx: &mut Context<'_>, request: Request) -> Poll<()> {
        if request.command == NBD_CMD_DISC {
            (self.incoming, self.said_goodbye) = (Incoming::Closed, true);
            return Poll::Ready(());
        }
        let bytes = match commands::admit(&request, self.agreement) {
            Ok(bytes) => bytes,
            Err(failure) => {
                self.refuse(request, failure);
                return Poll::Ready(());
            }
        };
        let charge = ready!(self.link.allowance().poll_charge(cx, bytes));
        if commands::changes_data(&request)
            && !ready!(self.liveness.poll_is_meant(cx, self.link.received.bytes()))
        {
            self.give_up();
            return Poll::Ready(());
        }
        let (offset, len) = (request.offset, request.len as usize);
        match request.command {
            NBD_CMD_READ if self.client.try_read(offset, len, &mut self.blocks) => {
                self.reply_header(self.data_header(&request));
                self.blocks
                    .drain(..)
                    .for_each(|block| self.link.replies.push_data(block));
                self.link.replies.hold(charge);
            }
            NBD_CMD_WRITE => match self.client.payload(offset, len) {
                Ok(payload) => {
                    // Its place is that of its header, however late the rest comes.
                    let is_whole = self.link.received.bytes().len() >= Request::LEN + len;
                    let place = (!is_whole).then(|| self.enter(&request));
                    self.incoming = Incoming::Data(request, charge, payload, place);
                }
                Err(error) => self.refuse(request, error.into()),
            },
            _ => self.start(request, charge, None, None),
        }
        Poll::Ready(())
    }

    fn refuse(&mut self, request: Request, failure: Failure) {
        if request.command == NBD_CMD_WRITE {
            self.incoming = Incoming::Unwanted(request, failure, request.len as usize);
        } else {
            self.reply(&request, Err(failure));
        }
    }

    fn end_write(&mut self) {
        match std::mem::replace(&mut self.incoming, Incoming::Header) {
            Incoming::Data(request, charge, payload, place) => {
                let mut payload = Some(payload);
                if !place.as_ref().is_some_and(Place::is_given_up) {
                    self.try_write(&request, &mut payload);
                }
                match payload {
                    None => self.reply(&request, Ok(Success::Done)),
                    payload => self.start(request, charge, payload, place),
                }
            }
            Incoming::Unwanted(request, failure, _) => self.reply(&request, Err(failure)),
            Incoming::Header | Incoming::Closed => unreachable!("no write has begun"),
        }
    }

    /// Leaves the payload where it is, unless the write is done.
    fn try_write(&self, request: &Request, payload: &mut Option<Payload>) {
        let (client, fua) = (self.client, request.has(NBD_CMD_FLAG_FUA));
        let bytes = request.offset..request.offset + u64::from(request.len);
        client.export().pending().pass(&self.author, &bytes, || {
            // The client chose how long ago the header was checked.
            if commands::check_reservation(self.agreement).is_ok() {
                *payload = payload
                    .take()
                    .and_then(|payload| client.try_write(payload, fua).err());
            }
        });
    }

    fn start(
        &mut self,
        request: Request,
        charge: Charge,
        payload: Option<Payload>,
        place: Option<Place>,
    ) {
        let (client, agreement) = (self.client, self.agreement);
        let place =
            place.or_else(|| commands::changes_data(&request).then(|| self.enter(&request)));
        self.running.push(Box::pin(async move {
            let outcome = match place {
                Some(place) => commands::change(client, agreement, request, payload, place).await,
                None => commands::execute(client, request, None).await,
            };
            Finished {
                request,
                charge,
                outcome,
            }
        }));
    }

    fn reply(&mut self, request: &Request, outcome: Result<Success, Failure>) {
        let cookie = request.cookie;
        match outcome {
            Ok(Success::Done) => self.reply_header(Reply::Simple { cookie, error: 0 }),
            Ok(Success::Data(blocks)) => {
                self.reply_header(self.data_header(request));
                blocks
                    .into_iter()
                    .for_each(|block| self.link.replies.push_data(block));
            }
            Ok(Success::Extents(descriptors)) => {
                let ([len, state], others) = (descriptors[0], descriptors[1..].as_flattened());
                let (context, more) = (ALLOCATION_CONTEXT, size_of_val(others) as u32);
                self.reply_header(only_chunk(
                    request,
                    Chunk::BlockStatus {
                        context,
                        len,
                        state,
                        more,
                    },
                ));
                others
                    .iter()
                    .for_each(|word| self.link.replies.push_slice(&word.to_be_bytes()));
            }
            Err(commands::UNFINISHED) if self.is_ending => {}
            Err(Failure(error, message)) if self.agreement.structured => {
                let (message_len, more) = (message.len() as u16, message.len() as u32);
                self.reply_header(only_chunk(
                    request,
                    Chunk::Error {
                        error,
                        message_len,
                        more,
                    },
                ));
                self.link.replies.push_slice(message.as_bytes());
            }
            Err(Failure(error, _)) => self.reply_header(Reply::Simple { cookie, error }),
        }
    }

    fn data_header(&self, request: &Request) -> Reply {
        let Request {
            cookie,
            offset,
            len,
            ..
        } = *request;
        if self.agreement.structured {
            only_chunk(request, Chunk::Data { offset, len })
        } else {
            Reply::Simple { cookie, error: 0 }
        }
    }

    fn reply_header(&mut self, reply: Reply) {
        self.link
            .replies
            .push_slice(reply.encode(&mut [0; Reply::MAX_LEN]));
    }
}

fn only_chunk(request: &Request, chunk: Chunk) -> Reply {
    Reply::Structured {
        cookie: request.cookie,
        done: true,
        chunk,
    }
}
