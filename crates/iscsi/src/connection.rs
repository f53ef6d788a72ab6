//! One connection, from its first byte to its end: the only place that waits for the stream.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hotplate_net::{Accepted, Endpoint, Expect, Link, Transfer};
use hotplate_scsi::Nexus;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::Server;
use crate::login::{
    self, Established, LOGIN_SEGMENT_LENGTH, Login, MAX_RECV_DATA_SEGMENT_LENGTH, Refusal,
};
use crate::pdu::{Digests, HEADER_LEN, Header, Pdu, ensure, opcode};
use crate::responder::{Responder, StatSn};
use crate::server::Membership;
use crate::session::Session;

/// How long the last replies may take to leave.
const FAREWELL: Duration = Duration::from_secs(2);

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub(crate) async fn run(
    server: Server,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    endpoint: Endpoint,
) -> io::Result<()> {
    let mut link = endpoint.link(stream);
    let result = converse(&server, &mut link, &endpoint).await;
    // The peer may be gone already, and the outcome above is the one to report.
    let _ = timeout(FAREWELL, link.close()).await;
    result
}

async fn converse(
    server: &Server,
    link: &mut Link<impl Stream>,
    endpoint: &Endpoint,
) -> io::Result<()> {
    let first = link.peek(1).await?[0];
    ensure(
        first & 0x3F == opcode::LOGIN_REQUEST,
        "something that is not an iSCSI login",
    )?;
    let first = link.peek(HEADER_LEN).await?;
    let mut responder = Responder::new(&Header::new(0, 0, 0).with_bytes(0, first));
    let (established, membership, nexus) = log_in(server, link, &mut responder, endpoint).await?;
    endpoint.login.complete();

    let (initiator, peer) = (
        hotplate_export::shown(&membership.identity.initiator),
        endpoint.peer,
    );
    if let Some(target) = &membership.identity.target {
        tracing::debug!("iscsi: {initiator} at {peer} logged in to {target}");
    }
    let mut session = Session::new(&membership, &established, nexus, responder, endpoint);
    drop(established);
    let result = serve(&mut session, link, &membership, endpoint).await;
    drop(session);
    if let Some(target) = &membership.identity.target {
        tracing::debug!("iscsi: {initiator} at {peer} left {target}");
    }
    result
}

async fn log_in(
    server: &Server,
    link: &mut Link<impl Stream>,
    responder: &mut Responder,
    endpoint: &Endpoint,
) -> io::Result<(Established, Membership, Option<Nexus>)> {
    let mut login = Login::new(server.directory(), endpoint.peer.ip());
    let (request, refusal) = loop {
        link.flush().await?;
        let Some(pdu) = Pdu::decode(
            link.received.bytes(),
            Digests::default(),
            LOGIN_SEGMENT_LENGTH,
        )?
        else {
            link.peek(link.received.bytes().len() + 1).await?;
            continue;
        };
        let (request, step) = (pdu.header, login.step(&pdu));
        link.received.consume(pdu.wire_len);
        let step = match step {
            Ok(step) => step,
            Err(refusal) => break (request, refusal),
        };
        let Some(established) = step.established else {
            responder.send(
                step.response,
                &step.text,
                StatSn::Advance,
                &mut link.replies,
            );
            continue;
        };
        match join(server, &established, endpoint.peer).await {
            Ok((membership, nexus)) => {
                let response = login::with_tsih(step.response, membership.tsih);
                responder.send(response, &step.text, StatSn::Advance, &mut link.replies);
                responder.digests = established.parameters.digests;
                return Ok((established, membership, nexus));
            }
            Err(refusal) => break (request, refusal),
        }
    };
    responder.send(
        refusal.response(&request),
        &[],
        StatSn::Advance,
        &mut link.replies,
    );
    let who = login.initiator().map_or(String::new(), |name| {
        format!(" of {}", hotplate_export::shown(name))
    });
    let message = format!("refused the login{who}: {}", refusal.reason);
    Err(io::Error::new(io::ErrorKind::PermissionDenied, message))
}

async fn join(
    server: &Server,
    established: &Established,
    peer: SocketAddr,
) -> Result<(Membership, Option<Nexus>), Refusal> {
    let membership = server.register(established, peer)?;
    let nexus = membership.open_nexus(peer).await?;
    Ok((membership, nexus))
}

async fn serve(
    session: &mut Session<'_>,
    link: &mut Link<impl Stream>,
    membership: &Membership,
    endpoint: &Endpoint,
) -> io::Result<()> {
    let mut closed = pin!(membership.close.cancelled());
    let mut stopped = pin!(endpoint.stop.cancelled());
    let limits = membership.server.limits;
    let shortest = limits
        .command_timeout
        .min(limits.ping_after)
        .min(limits.ping_timeout);
    let mut ticks =
        interval((shortest / 4).clamp(Duration::from_millis(1), Duration::from_secs(1)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    poll_fn(|cx| {
        if closed.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Ok(()));
        }
        if !session.is_stopping() && stopped.as_mut().poll(cx).is_ready() {
            session.stop();
        }
        while ticks.poll_tick(cx).is_ready() {
            session.tick(&mut link.replies)?;
        }
        poll_session(session, link, cx)
    })
    .await
}

/// Takes every PDU that has arrived, then sends all the replies at once, until nothing moves.
fn poll_session(
    session: &mut Session,
    link: &mut Link<impl Stream>,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    loop {
        while !link.replies.is_full()
            && let Some(pdu) = Pdu::decode(
                link.received.bytes(),
                session.digests(),
                MAX_RECV_DATA_SEGMENT_LENGTH,
            )?
        {
            session.receive(&pdu, &mut link.replies)?;
            link.received.consume(pdu.wire_len);
        }
        session.poll(cx, &mut link.replies);
        if session.is_over() {
            return Poll::Ready(Ok(()));
        }
        let expect = match () {
            () if link.replies.is_full() => Expect::Nothing,
            () if session.is_owed_data() => Expect::OwedData,
            () => Expect::Requests,
        };
        if ready!(link.poll_transfer(cx, expect))? == Transfer::Ended {
            return Poll::Ready(Ok(()));
        }
        // A peer that is working through a backlog cannot see a ping yet, but is alive.
        if !link.replies.is_empty() {
            session.note_life();
        }
    }
}

impl Server {
    /// Runs one connection to its end. This is the handler for an `Acceptor`.
    pub async fn serve(self, accepted: Accepted) -> io::Result<()> {
        self.serve_stream(accepted.stream, accepted.endpoint).await
    }

    pub async fn serve_stream(
        self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        endpoint: Endpoint,
    ) -> io::Result<()> {
        run(self, stream, endpoint).await
    }
}
