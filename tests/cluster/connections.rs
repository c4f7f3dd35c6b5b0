use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

use crate::{Process, shop, stdout, unseen_by_customer};

/// These bytes are in every message that has a plan.
const PLAN: &[u8] = b"\0nonesuch";
/// These bytes are in every poll that reports a finished task.
const RESULT: &[u8] = b"write_time";

/// What is lost when a connection is cut, told by some bytes that it has.
enum Loss {
    Request(&'static [u8]),
    Reply(&'static [u8]),
    /// The reply to a request that has these bytes.
    ReplyTo(&'static [u8]),
}

/// Passes connections on to a server, and cuts one for each of some losses in turn.
struct Proxy {
    address: String,
    losses: Arc<Mutex<VecDeque<Loss>>>,
}

impl Proxy {
    fn start(server: &Process, losses: impl Into<VecDeque<Loss>>) -> Self {
        let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.address.clone());
        let proxy =
            Self { address: listener.local_addr().unwrap().to_string(), losses: Arc::new(losses.into().into()) };
        let losses = Arc::clone(&proxy.losses);
        spawn(move || {
            for caller in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&server) else { return };
                let loses_reply = Arc::new(AtomicBool::new(false));
                for (from, to, is_reply) in [(&caller, &server, false), (&server, &caller, true)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let (losses, loses_reply) = (Arc::clone(&losses), Arc::clone(&loses_reply));
                    spawn(move || carry(from, to, is_reply, &losses, &loses_reply));
                }
            }
        });
        proxy
    }
}

/// Copies one direction of a connection until it ends or is cut.
fn carry(
    mut from: TcpStream,
    mut to: TcpStream,
    is_reply: bool,
    losses: &Mutex<VecDeque<Loss>>,
    loses_reply: &AtomicBool,
) {
    let mut buffer = vec![0; 1 << 16];
    to.set_nodelay(true).unwrap();
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        let has = |part: &[u8]| buffer[..len].windows(part.len()).any(|window| window == part);
        let loss = losses.lock().unwrap().pop_front_if(|loss| match loss {
            Loss::Request(part) | Loss::ReplyTo(part) => !is_reply && has(part),
            Loss::Reply(part) => is_reply && has(part),
        });
        match loss {
            Some(Loss::ReplyTo(_)) => loses_reply.store(true, SeqCst),
            Some(_) => break,
            // Shorter frames only acknowledge the settings of a new connection.
            None if is_reply && len > 80 && loses_reply.load(SeqCst) => break,
            None => {}
        }
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}

#[test]
fn a_lost_request_or_reply_neither_loses_nor_repeats_any_work() {
    let (shop, scheduler) = (shop(2000), Process::serve("scheduler", &[]));
    let of_executor = Proxy::start(&scheduler, [Loss::Reply(PLAN), Loss::Request(RESULT), Loss::ReplyTo(RESULT)]);
    let of_client = Proxy::start(&scheduler, [Loss::Request(PLAN), Loss::ReplyTo(PLAN)]);
    let executor = Process::serve("executor", &["--cluster", &of_executor.address]);

    let mut query = unseen_by_customer(&shop);
    let wanted = stdout(query.output());
    assert_eq!(stdout(query.args(["--cluster", &of_client.address]).output()), wanted);
    assert!([of_executor, of_client].iter().all(|proxy| proxy.losses.lock().unwrap().is_empty()));

    // The job has a scan of the customers, one of the purchases, and one shard.
    assert_eq!(scheduler.log().matches("came from").count(), 1);
    assert_eq!(executor.log().matches("has begun").count(), 3);
}
