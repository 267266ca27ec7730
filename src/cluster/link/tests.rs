use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use super::frame::{FrameKind, decode, encode};
use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

/// Sends back the body if the head is `true`, and otherwise leaves it unread.
struct Echo;

impl CallHandler for Echo {
    async fn answer(self: &Arc<Self>, from: &CallingNode, request: Message) -> (Vec<u8>, Body) {
        let (echo, body): (bool, _) = request.open().unwrap();
        let body = match echo {
            true => body.into_bytes().await.unwrap_or_else(|cause| cause.to_string().into()),
            false => Bytes::new(),
        };
        (postcard::to_extend(&from.label, Vec::new()).unwrap(), Body::Bytes(body))
    }
}

async fn link(secret: &str, callee: &str) -> Arc<Link> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let (mut input, output) = listener.accept().await.unwrap().0.into_split();
        input.read_exact(&mut [0; OPENING.len()]).await.unwrap();
        let accepted = Accepted::default();
        let me = Identity::new("b", "secret", PATIENCE);
        tokio::spawn(accepted.write_to(output));
        accepted.serve(input, &me, &Arc::new(Echo), &Openings::default()).await
    });
    Link::dial(Arc::new(Identity::new("a", secret, PATIENCE)), callee.into(), address)
}

async fn body_of(reply: io::Result<Message>) -> Bytes {
    let (from, body): (String, _) = reply.unwrap().open().unwrap();
    assert_eq!(from, "a");
    body.into_bytes().await.unwrap()
}

#[tokio::test]
async fn a_body_that_nobody_reads_holds_up_no_other() {
    let link = link("secret", "b").await;
    let large = terrace_tiers::testing::body(1, 5 << 20);
    let upload = || stream::iter([Ok::<_, Infallible>(large.clone())]);
    assert_eq!(link.version().await.unwrap(), LATEST);
    let unread = link.call_streamed(&[1], upload()).await;
    assert_eq!(body_of(link.call(&[1], b"small").await).await, "small");
    assert_eq!(body_of(link.call_streamed(&[1], upload()).await).await, large);
    assert_eq!(body_of(unread).await, large);
}

#[tokio::test]
async fn a_refused_upload_is_left_unread_and_a_broken_one_says_why() {
    let link = link("secret", "b").await;
    let mut upload = stream::iter([Ok(Bytes::from("first")), Err("the client left")]);
    assert_eq!(body_of(link.call_streamed(&[0], &mut upload).await).await, "");
    assert_eq!(upload.clone().count().await, 2);
    assert_eq!(body_of(link.call_streamed(&[1], upload).await).await, "the client left");
}

#[tokio::test]
async fn a_wrong_secret_or_label_is_refused_with_its_cause() {
    for (secret, callee, cause) in [("guess", "b", "different secrets"), ("secret", "c", "is b")] {
        let refusal = link(secret, callee).await.call(&[1], b"").await.err().unwrap();
        assert!(refusal.to_string().contains(cause), "{refusal}");
    }
}

#[tokio::test]
async fn a_silent_node_times_out() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let me = Arc::new(Identity::new("a", "secret", Duration::from_millis(20)));
    let link = Link::dial(me, "b".into(), listener.local_addr().unwrap().to_string());
    assert_eq!(link.call(&[1], b"").await.err().unwrap().kind(), io::ErrorKind::TimedOut);
    assert!(link.is_broken());
}

#[test]
fn an_over_long_frame_is_refused_from_its_header() {
    let mut input = bytes::BytesMut::new();
    encode(&mut input, FrameKind::Message, 1, &[b"four"]);
    assert!(decode(&mut input[..13].into(), 3).is_err());
    assert!(decode(&mut input[..16].into(), 4).unwrap().is_none());
    assert_eq!(decode(&mut input, 4).unwrap().unwrap().payload, "four");
}
