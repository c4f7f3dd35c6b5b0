use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::{CATALOG, Process, UNSEEN, assert_fails, nonesuch, shop, stdout, unseen_by_customer};

/// Creates a certificate authority and a certificate from it for `ip`. Returns the flags that name their files.
fn credentials(folder: &Path, ip: &str) -> Vec<String> {
    let script = "key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
        openssl req -x509 $key -subj /CN=authority-$$ -keyout ca.key -out ca.pem &&
        openssl req -x509 $key -subj /CN=member -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \\
            -addext subjectAltName=IP:$IP -addext basicConstraints=CA:FALSE";
    stdout(Command::new("sh").args(["-c", script]).env("IP", ip).current_dir(folder).output());
    ["ca", "cert", "key"].map(|part| format!("--tls-{part}={}/{part}.pem", folder.display())).into()
}

#[test]
fn only_loopback_is_open_by_default() {
    for role in [&["scheduler"][..], &["executor", "--cluster", "127.0.0.1:1"]] {
        let mut server = nonesuch(&["--listen", "0.0.0.0:0", "--serve"]);
        assert_fails(server.args(role), &["not a loopback address", "--tls-ca", "--trusted-network"]);
    }
}

#[test]
fn under_tls_only_a_certificate_of_the_authority_gets_in() {
    let [ours, theirs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let (member, stranger) = (credentials(ours.path(), "127.0.0.1"), credentials(theirs.path(), "127.0.0.1"));
    let flags: Vec<&str> = member.iter().map(String::as_str).collect();
    let scheduler = Process::serve("scheduler", &flags);
    let joining = [&flags[..], &["--cluster", &scheduler.address]].concat();
    let executors = [(); 2].map(|()| Process::serve("executor", &joining));

    let query = || nonesuch(&[CATALOG, "-c", &format!("SELECT c.id, count(*) {UNSEEN} GROUP BY 1 ORDER BY 1")]);
    assert_eq!(stdout(query().args(&joining).output()), stdout(query().output()));
    for flags in [&[][..], &[&member[0], &stranger[1], &stranger[2]]] {
        assert_fails(query().args(["--cluster", &scheduler.address]).args(flags), &["cannot be reached"]);
    }
    for server in executors.iter().chain([&scheduler]) {
        // A client that does not speak TLS gets nothing back but a TLS alert.
        let (mut plain, mut answer) = (TcpStream::connect(&server.address).unwrap(), Vec::new());
        plain.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").unwrap();
        let _ = plain.read_to_end(&mut answer);
        assert!(answer.is_empty() || answer[0] == 21, "{answer:?}");
        let mut anonymous = Command::new("openssl");
        anonymous.args(["s_client", "-quiet", "-alpn", "h2", "-connect", &server.address]);
        assert_fails(anonymous.stdin(std::process::Stdio::null()), &["certificate required"]);
    }
}

/// Returns `flags` with an authority's file that has the certificates of all the authorities in `folders`.
fn trusting_all(mut flags: Vec<String>, folders: &[TempDir]) -> Vec<String> {
    let all: String = folders.iter().map(|own| std::fs::read_to_string(own.path().join("ca.pem")).unwrap()).collect();
    let file = folders[0].path().join("all.pem");
    std::fs::write(&file, all).unwrap();
    flags[0] = format!("--tls-ca={}", file.display());
    flags
}

#[test]
fn an_executor_that_the_scheduler_cannot_reach_is_refused() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [named, misnamed] = [credentials(folders[0].path(), "127.0.0.1"), credentials(folders[1].path(), "127.0.0.2")]
        .map(|flags| trusting_all(flags, &folders));
    let scheduler = Process::start(nonesuch(&["--serve", "scheduler"]).args(named));
    let mut executor = nonesuch(&["--serve", "executor", "--cluster", &scheduler.address]);
    assert_fails(
        executor.args(misnamed),
        &["the executor at 127.0.0.1:", "certificate must name 127.0.0.1", "--listen"],
    );
    scheduler.wait_for_log("is refused");
}

#[test]
fn an_executor_that_only_the_scheduler_can_reach_is_named_and_left_out() {
    // The client and the sound executor do not trust the authority of the odd one.
    let (shop, folders) = (shop(2000), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let [usual, odd] = folders.each_ref().map(|folder| credentials(folder.path(), "127.0.0.1"));
    let scheduler = Process::start(nonesuch(&["--serve", "scheduler"]).args(trusting_all(usual.clone(), &folders)));
    let executor = |flags: &[String]| {
        Process::start(
            nonesuch(&["--serve", "executor", "--threads", "1", "--cluster", &scheduler.address]).args(flags),
        )
    };
    let mut query = unseen_by_customer(&shop);
    let wanted = stdout(query.output());
    query.args(["--cluster", &scheduler.address]).args(&usual);

    let odd = executor(&trusting_all(odd, &folders));
    let fault = format!("the executor at {} did not deliver its rows", odd.address);
    assert_fails(&mut query, &[&fault]);

    // It may take several jobs before the odd executor gets a task.
    let _sound = executor(&usual);
    while !scheduler.log().contains(&format!("leaves out an executor: {fault}")) {
        assert_eq!(stdout(query.output()), wanted);
    }
}
