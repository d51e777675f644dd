//! Lists in pages. A token is the key of the last item sent, so a list may grow between pages.

use tonic::Status;

/// A page ends once it is this large, well inside the 4 MiB that gRPC clients accept.
const PAGE_BYTES: usize = 1 << 20;

pub(super) struct Page<'a> {
    pub(super) size: usize,
    token: &'a str,
}

impl<'a> Page<'a> {
    pub(super) fn new(size: u32, token: &'a str) -> Self {
        Self { size: if size == 0 { 100 } else { size.min(1000) as usize }, token }
    }

    /// The token of a list whose keys are numbers.
    pub(super) fn after(&self) -> tonic::Result<u64> {
        if self.token.is_empty() {
            Ok(0)
        } else {
            self.token.parse().map_err(|_| Status::invalid_argument("the page token is not from this list"))
        }
    }

    /// The first of the `later` items, and the token for the rest.
    pub(super) fn fill<T: prost::Message>(
        &self,
        later: impl IntoIterator<Item = T>,
        key: impl Fn(&T) -> String,
    ) -> (Vec<T>, String) {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for item in later {
            if let Some(last) = items.last().filter(|_| items.len() == self.size || bytes > PAGE_BYTES) {
                let token = key(last);
                return (items, token);
            }
            bytes += item.encoded_len();
            items.push(item);
        }
        (items, String::new())
    }

    pub(super) fn by_name<T: prost::Message>(
        &self,
        mut all: Vec<T>,
        name: fn(&T) -> &String,
    ) -> (Vec<T>, String) {
        all.sort_by(|a, b| name(a).cmp(name(b)));
        self.fill(all.into_iter().filter(|item| name(item).as_str() > self.token), |item| name(item).clone())
    }
}
