use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use crate::{CATALOG, Process, UNSEEN, assert_fails, nonesuch, stdout};

/// Creates a certificate authority and a certificate from it for 127.0.0.1. Returns the flags that name their files.
fn credentials(folder: &Path) -> Vec<String> {
    let script = "key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
        openssl req -x509 $key -subj /CN=authority -keyout ca.key -out ca.pem &&
        openssl req -x509 $key -subj /CN=member -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \\
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    stdout(Command::new("sh").args(["-c", script]).current_dir(folder).output());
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
    let (member, stranger) = (credentials(ours.path()), credentials(theirs.path()));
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
