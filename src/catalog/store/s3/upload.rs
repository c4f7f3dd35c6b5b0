//! Uploads finished files. S3 bills the parts of an upload until it is completed or aborted, so one that fails or is
//! dropped is aborted.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::multipart::MultipartStore;
use object_store::{ObjectStoreExt, PutPayload};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt};

use super::bucket::{Location, wait};
use crate::cleanup::Cleanup;

/// The least size of a part. A file up to this size is sent in one request.
const PART_BYTES: u64 = 8 << 20;
/// S3's limit on the parts of one object.
const MAX_PARTS: u64 = 10_000;
/// At most this many parts of the least size are in memory at once, or one part that is larger than all of them.
const PARTS_AT_ONCE: u64 = 4;
/// The time that `object_store` gives a request. Larger parts get as much for each [`PART_BYTES`].
const PART_TIME: Duration = Duration::from_secs(30);
/// An abort delays the end of its statement, and perhaps of the process, by at most this long.
const ABORT_TIME: Duration = Duration::from_secs(10);

/// Copies each local file to its path on S3.
pub async fn upload_all(files: Vec<(PathBuf, PathBuf)>) -> io::Result<()> {
    let mut small = Vec::new();
    for (local, target) in files {
        let (bytes, location) = (local.metadata()?.len(), Location::of(&target)?);
        if bytes > PART_BYTES {
            upload_in_parts(&local, bytes, location).await?;
        } else {
            small.push(async move {
                let payload = read(&local, 0, bytes).await?;
                location.request(|client, key| async move { client.put(&key, payload).await }).await.map(drop)
            });
        }
    }
    stream::iter(small).buffer_unordered(PARTS_AT_ONCE as usize).boxed().try_collect().await
}

async fn upload_in_parts(local: &Path, bytes: u64, mut location: Location) -> io::Result<()> {
    let part_bytes = part_bytes(bytes);
    let multiple = part_bytes / PART_BYTES;
    if multiple > 1 {
        location = location.with_timeout(PART_TIME * multiple as u32)?;
    }

    let id = location.request(|client, key| async move { client.create_multipart(&key).await }).await?;
    let ((), abort_guard) = Cleanup::register(|| {
        let (location, id) = (location.clone(), id.clone());
        Ok(((), move || abort(&location, id)))
    })?;

    let send = |number: u64| {
        let (location, id, local) = (location.clone(), id.clone(), local.to_path_buf());
        async move {
            let start = number * part_bytes;
            let payload = read(&local, start, part_bytes.min(bytes - start)).await?;
            location
                .request(|client, key| async move { client.put_part(&key, &id, number as usize, payload).await })
                .await
        }
    };
    let requests: Vec<_> = (0..bytes.div_ceil(part_bytes)).map(send).collect();
    let parts =
        stream::iter(requests).buffered(PARTS_AT_ONCE.div_ceil(multiple) as usize).boxed().try_collect().await?;
    location.request(|client, key| async move { client.complete_multipart(&key, &id, parts).await }).await?;
    abort_guard.dismiss();
    Ok(())
}

/// Returns the size of the parts of a file of `bytes`.
fn part_bytes(bytes: u64) -> u64 {
    bytes.div_ceil(MAX_PARTS).next_multiple_of(PART_BYTES)
}

async fn read(file: &Path, start: u64, len: u64) -> io::Result<PutPayload> {
    let (mut file, mut bytes) = (File::open(file).await?, vec![0; len as usize]);
    file.seek(io::SeekFrom::Start(start)).await?;
    file.read_exact(&mut bytes).await?;
    Ok(bytes.into())
}

/// The statement has its own error by now, so a failure here is not reported.
fn abort(location: &Location, id: String) {
    let request = location.request(|client, key| async move { client.abort_multipart(&key, &id).await });
    let _ = wait(async { tokio::time::timeout(ABORT_TIME, request).await? });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_any_object_are_within_the_limits_of_s3() {
        for bytes in [PART_BYTES + 1, MAX_PARTS * PART_BYTES, MAX_PARTS * PART_BYTES + 1, 200 << 30, 5 << 40] {
            let size = part_bytes(bytes);
            assert!((5 << 20..=5 << 30).contains(&size) && bytes.div_ceil(size) <= 10_000, "{size} for {bytes}");
        }
    }
}
