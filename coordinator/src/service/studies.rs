//! `calibrant.v1.Studies`

use calibrant_common::{InputError, Point, limits};
use calibrant_proto::v1;
use calibrant_proto::v1::studies_server::Studies;
use tonic::{Request, Response, Status};

use crate::{Error, Handle, Predictor, results};

const CHUNK_BYTES: usize = 1 << 20;

pub(crate) struct StudiesService {
    handle: Handle,
}

impl StudiesService {
    pub(crate) fn new(handle: Handle) -> Self {
        Self { handle }
    }
}

/// Keeps parsing and algebra off the threads that serve heartbeats.
async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> tonic::Result<T> {
    Ok(tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Status::internal("the request crashed, which is a bug in calibrant"))??)
}

#[tonic::async_trait]
impl Studies for StudiesService {
    type ExportStream = tokio_stream::Iter<std::vec::IntoIter<tonic::Result<v1::FileChunk>>>;

    async fn export(
        &self,
        request: Request<v1::ExportRequest>,
    ) -> tonic::Result<Response<Self::ExportStream>> {
        let record = self.handle.study(&request.into_inner().study).await?;
        let files = aside(move || Ok(results::files(&record))).await??;
        let chunks = files.iter().flat_map(|(name, content)| {
            content
                .chunks(CHUNK_BYTES)
                .map(|part| Ok(v1::FileChunk { name: (*name).to_owned(), content: part.to_vec() }))
        });
        Ok(Response::new(tokio_stream::iter(chunks.collect::<Vec<_>>())))
    }

    async fn predict(
        &self,
        request: Request<v1::PredictRequest>,
    ) -> tonic::Result<Response<v1::PredictResponse>> {
        let request = request.into_inner();
        let record = self.handle.study(&request.study).await?;
        let most = limits::predicted_points(record.study.outputs.len());
        if request.points.len() > most {
            return Err(Status::resource_exhausted(format!(
                "ask about at most {most} points of this study at a time"
            )));
        }
        let predict = move || {
            let points: Vec<Point> = request.points.into_iter().map(|point| Point(point.values)).collect();
            for (index, point) in points.iter().enumerate() {
                record
                    .study
                    .space
                    .point_fault(point)
                    .map_or(Ok(()), |cause| Err(InputError::new(format_args!("points[{index}]"), cause)))?;
            }
            Ok(v1::PredictResponse {
                predictions: Predictor::new(&record)?.predict(&points),
                parameters: record.study.space.names().map(str::to_owned).collect(),
                outputs: record.study.outputs.clone(),
            })
        };
        aside(predict).await.map(Response::new)
    }
}
