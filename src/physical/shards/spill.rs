//! A table on disk, in buckets.
//!
//! **Idea.** Each thread gathers a few megabytes of rows, and appends them to its file as a *run*: an Arrow stream for
//! each bucket in turn. A range of buckets is then one contiguous part of each run, so halving a shard moves no row.
//!
//! **Cost.** One file for each thread, and an offset in memory for each bucket of each run.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, make_array};
use arrow::compute::{concat_batches, take};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow_select::dictionary::garbage_collect_any_dictionary;
use datafusion::execution::spill_file::SpillFile;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_common::Result;
use futures::{TryStreamExt, stream};
use itertools::Itertools;
use nonesuch_engine::ExecContext;

use super::router::{Route, Router};
use crate::error::{Error, ErrorKind};
use crate::physical::batch::{conformed, is_pinned_by_take, with_columns};
use crate::physical::footprint::Footprint;
use crate::physical::run::Run;
use crate::physical::runtime::{Job, Streams, memory_limit, scan};

const BUCKETS: usize = 64;
/// Within these bounds, the runs that are being gathered take a sixteenth of the memory limit.
const RUN_BYTES: Range<usize> = 1 << 18..1 << 23;

/// The file that one thread wrote.
struct Written {
    file: Arc<dyn SpillFile>,
    /// For each run, where each bucket starts, and where the last ends.
    runs: Vec<[u64; BUCKETS + 1]>,
    /// The number of rows in each bucket.
    rows: [usize; BUCKETS],
}

/// A range of the buckets of a table on disk. The table's files are deleted when its last slice is dropped.
#[derive(Clone)]
pub struct Slice {
    schema: SchemaRef,
    files: Arc<[Written]>,
    buckets: Range<usize>,
}

impl Slice {
    /// Writes all the rows of `streams` to disk, under `schema`. Without a `router` they all go into one bucket.
    pub async fn write(streams: Streams, schema: &SchemaRef, router: Option<Router>, run: &Run) -> Result<Self> {
        let route =
            router.map(|router| -> Route { Arc::new(move |batch, before, exec| router.buckets(batch, before, exec)) });
        let this = Self::write_routed(streams, schema, route, &run.job()?, &run.context).await?;
        run.metric().counter("shard_bytes", 0).add(this.bytes());
        Ok(this)
    }

    /// Does what [`write`](Self::write) does, for rows that belong to no block.
    pub async fn write_routed(
        streams: Streams,
        schema: &SchemaRef,
        route: Option<Route>,
        job: &Job,
        context: &Arc<TaskContext>,
    ) -> Result<Self> {
        let run_bytes = (memory_limit(context) / 16 / streams.len().max(1)).clamp(RUN_BYTES.start, RUN_BYTES.end);
        let write = |stream| {
            let (schema, context) = (Arc::clone(schema), Arc::clone(context));
            Writer { schema, route: route.clone(), run_bytes, context, exec: job.exec.clone() }.write(stream)
        };
        Ok(Self { schema: Arc::clone(schema), files: scan(streams, write).await?.into(), buckets: 0..BUCKETS })
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn rows_in(&self, bucket: usize) -> usize {
        self.files.iter().map(|written| written.rows[bucket]).sum()
    }

    pub fn rows(&self) -> usize {
        self.filled_buckets().map(|bucket| self.rows_in(bucket)).sum()
    }

    pub fn bytes(&self) -> usize {
        let runs = self.files.iter().flat_map(|written| &written.runs);
        runs.map(|starts| starts[self.buckets.end] - starts[self.buckets.start]).sum::<u64>() as usize
    }

    /// Returns its buckets that have rows.
    pub fn filled_buckets(&self) -> impl Iterator<Item = usize> {
        self.buckets.clone().filter(|&bucket| self.rows_in(bucket) > 0)
    }

    /// Returns the buckets below `middle`, and the others.
    pub fn split_at(&self, middle: usize) -> [Self; 2] {
        [self.buckets.start..middle, middle..self.buckets.end].map(|buckets| Self { buckets, ..self.clone() })
    }

    pub fn bucket(&self, bucket: usize) -> Self {
        Self { buckets: bucket..bucket + 1, ..self.clone() }
    }

    /// Reads its rows as `threads` streams, which take the runs in turn.
    pub fn read(&self, threads: usize) -> Streams {
        (0..threads).map(|thread| self.stream(thread, threads)).collect()
    }

    /// Returns one of the streams of [`read`](Self::read).
    pub fn stream(&self, thread: usize, threads: usize) -> SendableRecordBatchStream {
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), stream::iter(self.batches(thread, threads))))
    }

    /// Returns the batches of that stream.
    pub fn batches(&self, thread: usize, threads: usize) -> impl Iterator<Item = Result<RecordBatch>> + Send + use<> {
        let files = self.files.iter().enumerate();
        let runs = files.flat_map(|(file, written)| (0..written.runs.len()).map(move |run| (file, run)));
        let (this, runs) = (self.clone(), runs.skip(thread).step_by(threads).collect_vec());
        runs.into_iter().map(move |(file, run)| this.read_run(&this.files[file], run)).flatten_ok()
    }

    fn read_run(&self, written: &Written, run: usize) -> Result<Vec<RecordBatch>> {
        let (start, end) = (written.runs[run][self.buckets.start], written.runs[run][self.buckets.end]);
        let path =
            written.file.path().ok_or_else(|| Error::new(ErrorKind::File, "shards can only be spilled to files"))?;
        let read = || -> Result<Vec<RecordBatch>> {
            let (mut file, mut batches) = (BufReader::new(File::open(path)?), Vec::new());
            file.seek(SeekFrom::Start(start))?;
            let mut stretch = file.take(end - start);
            while stretch.limit() > 0 {
                for batch in StreamReader::try_new(&mut stretch, None)? {
                    batches.push(batch?);
                }
            }
            Ok(batches)
        };
        Ok(read().map_err(|error| Error::file(path, format!("this shard cannot be read back ({error})")))?)
    }
}

/// Writes one stream of a table to its own file.
struct Writer {
    schema: SchemaRef,
    route: Option<Route>,
    run_bytes: usize,
    context: Arc<TaskContext>,
    exec: ExecContext,
}

impl Writer {
    /// Writes `stream` as runs in one file. It makes no file if there are no rows.
    async fn write(self, mut stream: SendableRecordBatchStream) -> Result<Vec<Written>> {
        let mut written = Vec::<Written>::new();
        let mut scratch = Vec::new();
        let mut has_ended = false;
        while !has_ended {
            // Gather one run, which ends early if memory is short. The leases keep its memory reserved until it is
            // written.
            let (mut batches, mut leases) = (Vec::new(), Vec::new());
            let mut footprint = Footprint::default();
            let mut gathered_bytes = 0;
            while gathered_bytes < self.run_bytes {
                let Some(batch) = stream.try_next().await? else {
                    has_ended = true;
                    break;
                };
                // Routing takes a row number for each row, even if the rows have no columns.
                let batch_bytes = footprint.add(&batch)? + batch.num_rows() * size_of::<u32>();
                if batch.num_rows() > 0 {
                    batches.push(conformed(&batch, &self.schema)?);
                }
                let Ok(lease) = self.exec.hold(batch_bytes) else { break };
                leases.push(lease);
                gathered_bytes += batch_bytes;
            }
            if batches.is_empty() {
                continue;
            }

            // Append the run. The file is created for the first.
            if written.is_empty() {
                let file = self.context.runtime_env().disk_manager.create_tmp_file("writing shards")?;
                written.push(Written { file, runs: Vec::new(), rows: [0; BUCKETS] });
            }
            self.append(&batches, &mut written[0], &mut scratch)?;
        }
        Ok(written)
    }

    /// Appends `batches` to the file as one run. `bytes` is a scratch buffer.
    fn append(&self, batches: &[RecordBatch], written: &mut Written, bytes: &mut Vec<u8>) -> Result<()> {
        // Every bucket starts out empty, at the end of the last run. Writing one moves the starts of all later ones.
        let mut starts = [written.runs.last().map_or(0, |run| run[BUCKETS]); BUCKETS + 1];
        let mut file = written.file.open_writer()?;
        let mut append = |bucket: usize, batches: &[RecordBatch]| -> Result<()> {
            bytes.clear();
            write_stream(batches, &self.schema, bytes)?;
            starts[bucket + 1..].iter_mut().for_each(|start| *start += bytes.len() as u64);
            Ok(file.write_all(bytes)?)
        };

        if let Some(route) = &self.route {
            // The top bits of a row's hash pick its bucket.
            let all = concat_batches(&self.schema, batches)?;
            let hashes = route(&all, written.rows.iter().sum(), &self.exec)?;
            let mut buckets = vec![Vec::new(); BUCKETS];
            for (hash, row) in hashes.into_iter().zip(0..) {
                buckets[(usize::from(hash) * BUCKETS) >> u16::BITS].push(row);
            }
            for (bucket, rows) in buckets.into_iter().map(UInt32Array::from).enumerate() {
                if rows.is_empty() {
                    continue;
                }
                append(bucket, &[with_columns(&all, rows.len(), |column| Ok(take(column, &rows, None)?))?])?;
                written.rows[bucket] += rows.len();
            }
        } else {
            append(0, batches)?;
            written.rows[0] += batches.iter().map(RecordBatch::num_rows).sum::<usize>();
        }
        written.runs.push(starts);
        file.finish()
    }
}

/// Appends `batches` to `bytes` as an Arrow stream.
pub fn write_stream(batches: &[RecordBatch], schema: &Schema, bytes: &mut Vec<u8>) -> Result<()> {
    let mut writer = StreamWriter::try_new(bytes, schema)?;
    for batch in batches {
        writer.write(&with_columns(batch, batch.num_rows(), compacted)?)?;
    }
    Ok(writer.finish()?)
}

/// Returns `column` without the text and the dictionary values that only other rows use, which would otherwise be
/// written too.
fn compacted(column: &ArrayRef) -> Result<ArrayRef> {
    let data = match column.data_type() {
        _ if !is_pinned_by_take(column) => return Ok(Arc::clone(column)),
        DataType::Utf8View => return Ok(Arc::new(column.as_string_view().gc())),
        DataType::BinaryView => return Ok(Arc::new(column.as_binary_view().gc())),
        DataType::Dictionary(..) => garbage_collect_any_dictionary(column.as_any_dictionary())?.to_data(),
        _ => column.to_data(),
    };
    let children = data.child_data().iter().map(|child| Ok(compacted(&make_array(child.clone()))?.to_data()));
    let children = children.collect::<Result<_>>()?;
    Ok(make_array(data.into_builder().child_data(children).build()?))
}
