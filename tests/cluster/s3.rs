mod faults;
mod mock;
mod reading;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use nonesuch::Database;
use tempfile::TempDir;

use self::mock::Mock;
use crate::{Process, UNSEEN, assert_fails, nonesuch, shop, stdout, wait_until};

const SECRET: &str = "dummy-secret-for-tests";

fn on_s3(endpoint: &str, arguments: &[&str]) -> Command {
    let mut command = nonesuch(arguments);
    command.env_clear().env("AWS_ENDPOINT_URL", format!("http://{endpoint}")).env("AWS_REGION", "us-east-1");
    command
        .env("AWS_ACCESS_KEY_ID", "dummy-id")
        .env("AWS_SECRET_ACCESS_KEY", SECRET)
        .env("AWS_SESSION_TOKEN", "dummy-token");
    command
}

/// Returns the command that runs `script` over the bucket of `mock`, and prints CSV.
fn ask(mock: &Mock, script: &str) -> Command {
    on_s3(&mock.address, &["s3://b", "--format", "csv", "-c", script])
}

/// Runs `script`, in which `@` stands for a new folder. Returns a bucket with the files that it writes, and the folder.
fn bucket(script: &str) -> (Mock, TempDir) {
    let (mock, folder) = (Mock::start(), tempfile::tempdir().unwrap());
    Database::new().unwrap().execute(&script.replace('@', folder.path().to_str().unwrap())).unwrap();
    mock.put_all(folder.path());
    (mock, folder)
}

/// Starts a full imitation of S3 that has a bucket named `shop`.
fn moto() -> Process {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut command = Command::new("moto_server");
    command.args(["-H", "127.0.0.1", "-p", &address.port().to_string()]).stdout(Stdio::null()).stderr(Stdio::null());
    let child = command.spawn().expect("moto_server, from `pip install -r tests/cluster/requirements.txt`");
    let moto = Process { child, address: address.to_string(), temporary: tempfile::tempdir().unwrap() };
    wait_until("moto listened", || TcpStream::connect(address).is_ok());
    let (mut connection, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    write!(connection, "PUT /shop HTTP/1.1\r\nHost: {address}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
        .unwrap();
    connection.read_to_string(&mut answer).unwrap();
    assert!(answer.contains("200 OK"), "{answer}");
    moto
}

#[test]
fn a_catalog_and_a_copy_may_be_on_s3() {
    let (moto, shop) = (moto(), shop(20_000));
    let (local, remote) = (shop.path().to_str().unwrap(), "s3://shop/in 2026");
    let copies = format!(
        "COPY customers TO '{remote}/customers.csv.gz'; COPY products TO '{remote}/products.arrow';
         COPY purchases TO '{remote}/purchases/' STORED AS PARQUET PARTITIONED BY (shop)"
    );
    stdout(on_s3(&moto.address, &[local, "-c", &copies]).output());

    let script = format!(
        "SHOW TABLES; SELECT shop, count(*) FROM purchases GROUP BY 1 ORDER BY 1;
         SELECT c.region, count(*), sum(p.price), min(c.name) {UNSEEN} GROUP BY 1 ORDER BY 1"
    );
    let wanted = stdout(nonesuch(&[local, "-c", &script]).output());
    for more in [&[][..], &["--cluster", "local:2"]] {
        assert_eq!(stdout(on_s3(&moto.address, &[remote, "-c", &script]).args(more).output()), wanted);
    }

    let one = "COPY (SELECT 1 AS x) TO 's3://shop/t.csv'; SELECT * FROM t; COPY (SELECT 2 AS x) TO 's3://shop/t.csv'; SELECT * FROM 's3://shop/t.csv'";
    assert_eq!(stdout(on_s3(&moto.address, &["s3://shop", "--format", "csv", "-c", one]).output()), "x\n1\nx\n2\n");
    assert_fails(&mut on_s3(&moto.address, &["-c", "COPY (SELECT 1 / 0) TO 's3://shop/failed.csv'"]), &["zero"]);
    assert_fails(&mut on_s3(&moto.address, &["-c", "FROM 's3://shop/failed.csv'"]), &["no such object"]);
    assert_fails(&mut on_s3(&moto.address, &["s3://other", "-c", "SELECT 1"]), &["s3://other", "NoSuchBucket"]);
}

#[test]
fn no_secret_is_in_an_error() {
    // This server echoes the request in its answer, as S3 does when a signature is wrong.
    let echo = TcpListener::bind("127.0.0.1:0").unwrap();
    let endpoint = echo.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for mut connection in echo.incoming().flatten() {
            let mut request = [0; 4096];
            let len = connection.read(&mut request).unwrap();
            let body = format!("{} {SECRET}", String::from_utf8_lossy(&request[..len]));
            write!(
                connection,
                "HTTP/1.1 403 Forbidden\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
                body.len()
            )
            .unwrap();
        }
    });
    let error = assert_fails(&mut on_s3(&endpoint, &["s3://shop", "-c", "SELECT 1"]), &["403", "x-amz-security-token"]);
    assert!(!error.contains("dummy"), "{error}");
}
