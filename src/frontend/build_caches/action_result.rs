//! The blobs that Bazel's messages name.
//!
//! They are protocol buffers of the Remote Execution API, version 2. Only a few fields matter here,
//! so this reads the wire format itself and passes over the rest.

/// A message that names blobs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum MessageType {
    ActionResult,
    /// A folder with all the folders beneath it.
    Tree,
    /// One folder, whose subfolders are blobs of their own.
    Directory,
}

/// A blob that must be there for a result to be of use.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Blob {
    pub hash: String,
    pub size: u64,
    /// Set if it names further blobs.
    pub holds: Option<MessageType>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not a protocol buffer of the Remote Execution API")]
pub(super) struct NotProtobuf;

type Parsed<T> = Result<T, NotProtobuf>;

enum FieldValue<'a> {
    Number(u64),
    Bytes(&'a [u8]),
}

fn varint(input: &mut &[u8]) -> Parsed<u64> {
    let length = 1 + input.iter().take(10).position(|byte| byte & 0x80 == 0).ok_or(NotProtobuf)?;
    let bytes = input.split_off(..length).ok_or(NotProtobuf)?;
    Ok(bytes.iter().rfold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// Calls `visit` with the number and value of each field.
fn fields<'a>(
    mut input: &'a [u8],
    mut visit: impl FnMut(u64, FieldValue<'a>) -> Parsed<()>,
) -> Parsed<()> {
    while !input.is_empty() {
        let tag = varint(&mut input)?;
        match (tag >> 3, tag & 7) {
            (number @ 1.., 0) => visit(number, FieldValue::Number(varint(&mut input)?))?,
            (number @ 1.., 2) => {
                let length = usize::try_from(varint(&mut input)?).map_err(|_| NotProtobuf)?;
                visit(number, FieldValue::Bytes(input.split_off(..length).ok_or(NotProtobuf)?))?;
            }
            (1.., 1) => input = input.get(8..).ok_or(NotProtobuf)?,
            (1.., 5) => input = input.get(4..).ok_or(NotProtobuf)?,
            _ => return Err(NotProtobuf),
        }
    }
    Ok(())
}

/// The bytes of the field `wanted`, if it is there and not empty.
fn field(message: &[u8], wanted: u64) -> Parsed<Option<&[u8]>> {
    let mut found = None;
    fields(message, |number, value| {
        if let FieldValue::Bytes(bytes) = value
            && number == wanted
        {
            found = Some(bytes).filter(|bytes| !bytes.is_empty());
        }
        Ok(())
    })?;
    Ok(found)
}

#[derive(Default)]
struct Blobs(Vec<Blob>);

impl Blobs {
    fn digest(&mut self, digest: Option<&[u8]>, holds: Option<MessageType>) -> Parsed<()> {
        let mut blob = Blob { hash: String::new(), size: 0, holds };
        fields(digest.unwrap_or_default(), |number, value| {
            match (number, value) {
                (1, FieldValue::Bytes(hash)) => {
                    blob.hash = str::from_utf8(hash).map_err(|_| NotProtobuf)?.to_owned();
                }
                (2, FieldValue::Number(size)) => blob.size = size,
                _ => {}
            }
            Ok(())
        })?;
        // Clients never fetch the empty blob, and need not have uploaded it.
        if blob.size > 0 {
            super::bazel::algorithm(&blob.hash).ok_or(NotProtobuf)?;
            self.0.push(blob);
        }
        Ok(())
    }

    fn message(&mut self, kind: MessageType, message: &[u8], is_in_tree: bool) -> Parsed<()> {
        use MessageType::{ActionResult, Directory, Tree};
        fields(message, |number, value| {
            let FieldValue::Bytes(inner) = value else { return Ok(()) };
            match (kind, number) {
                // `output_files`, by `digest`, unless it has its `contents` with it.
                (ActionResult, 2) if field(inner, 5)?.is_none() => {
                    self.digest(field(inner, 2)?, None)
                }
                // `output_directories`, by `tree_digest` or else `root_directory_digest`.
                (ActionResult, 3) => match field(inner, 3)? {
                    Some(tree) => self.digest(Some(tree), Some(Tree)),
                    None => self.digest(field(inner, 5)?, Some(Directory)),
                },
                // `stdout_digest` and `stderr_digest`.
                (ActionResult, 6 | 8) => self.digest(Some(inner), None),
                // `root` and `children`.
                (Tree, 1 | 2) => self.message(Directory, inner, true),
                // `files` and `directories`, by `digest`.
                (Directory, 1) => self.digest(field(inner, 2)?, None),
                (Directory, 2) if !is_in_tree => self.digest(field(inner, 2)?, Some(Directory)),
                _ => Ok(()),
            }
        })
    }
}

pub(super) fn blobs(kind: MessageType, message: &[u8]) -> Parsed<Vec<Blob>> {
    let mut blobs = Blobs::default();
    blobs.message(kind, message, false)?;
    Ok(blobs.0)
}

/// Whatever is accepted names only blobs whose hashes are safe in a key.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) const ACTION_RESULT: crate::fuzzing::Target = crate::fuzzing::Target {
    name: "bazel_result",
    run: |input| {
        for kind in [MessageType::ActionResult, MessageType::Tree, MessageType::Directory] {
            for blob in blobs(kind, input).unwrap_or_default() {
                assert!(blob.size > 0 && blob.hash.bytes().all(|byte| byte.is_ascii_hexdigit()));
            }
        }
    },
    seeds: || {
        let field =
            |number: u8, bytes: &[u8]| [&[number << 3 | 2, bytes.len() as u8], bytes].concat();
        let digest = [field(1, &[b'a'; 64]), vec![0x10, 0xc0, 0x9a, 0x0c]].concat();
        let file = field(2, &digest);
        vec![
            [field(2, &file), field(3, &field(3, &digest)), field(6, &digest)].concat(),
            field(1, &field(1, &file)),
        ]
    },
};
