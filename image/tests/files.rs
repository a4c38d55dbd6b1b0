use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use moneta_abi::media::Shape;
use moneta_abi::pcm::StartGap;
use moneta_image::{Image, ImageError, MAX_BYTES, shape_for};

const SHAPE: Shape = Shape { controllers: 2, lines: 3 };

fn create(folder: &Path, shape: Shape) -> (Image, PathBuf) {
    let path = folder.join("array.img");
    let file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
    (Image::create(file, &path, shape).unwrap(), path)
}

#[test]
fn the_layout_is_frozen() {
    let folder = tempfile::tempdir().unwrap();
    let (mut image, path) = create(folder.path(), SHAPE);
    image.write_word(1, 2 * 512 + 1, u128::MAX, 0b0110).unwrap();
    image.count_wear(1, 2 * 512 + 1).unwrap();
    drop(image);

    let bytes = fs::read(path).unwrap();
    assert_eq!(bytes.len(), 12 * 8192);
    assert_eq!(bytes[..20], *b"MONETAIM\x01\0\0\0\x02\0\0\0\x03\0\0\0");
    assert_eq!(bytes[20..24], crc32fast::hash(&bytes[..20]).to_le_bytes());
    let set: Vec<usize> = (24..bytes.len()).filter(|&offset| bytes[offset] != 0).collect();
    assert_eq!(set, [8 * 8192 + 17, 8 * 8192 + 18, 11 * 8192 + 7 * 4]);
}

#[test]
fn the_largest_image_is_sparse_and_zeroing_keeps_it_so() {
    let folder = tempfile::tempdir().unwrap();
    let (mut image, path) = create(folder.path(), shape_for(MAX_BYTES, 8).unwrap());
    (0..100_000).for_each(|word| image.write_word(0, word, 0, u16::MAX).unwrap());
    image.flush().unwrap();
    assert!(fs::metadata(path).unwrap().blocks() * 512 <= 64 << 10);
}

#[test]
fn a_file_that_is_refused_is_not_changed() {
    let impossible = StartGap { moves: 1, start: 3, step: 1 }.encode().to_le_bytes();
    let cases: [(u64, &[u8], &str); 7] = [
        (0, b"a letter, or anything else", "is not a Moneta image"),
        (8, &[2, 0, 0, 0, 0, 0, 0, 0, 4], "has format version 2"),
        // The checksum is still that of our magic and version.
        (0, b"m", "fails its checksum"),
        (8, &[2], "fails its checksum"),
        (16, &[4], "fails its checksum"),
        (12 * 8192, &[0], "its length"),
        (5 * 8192 + 16, &impossible, "wear-levelling record"),
    ];
    for (offset, bytes, message) in cases {
        let folder = tempfile::tempdir().unwrap();
        let (_, path) = create(folder.path(), SHAPE);
        File::options().write(true).open(&path).unwrap().write_all_at(bytes, offset).unwrap();
        let before = fs::read(&path).unwrap();
        let error = Image::open(&path).err().unwrap().to_string();
        assert!(error.contains(message) && error.contains("array.img"), "{error}");
        assert!(fs::read(&path).unwrap() == before);
    }
}

#[test]
fn an_image_has_one_user_at_a_time() {
    let folder = tempfile::tempdir().unwrap();
    let (_, path) = create(folder.path(), SHAPE);
    let first = Image::open(&path).unwrap();
    assert!(matches!(Image::open(&path), Err(ImageError::InUse(_))));
    // It keeps the file open, as a child between `fork` and `exec` would.
    let _sharer = first.line_flusher().unwrap().unwrap();
    drop(first);
    assert!(Image::open(&path).is_ok());
}

#[test]
fn a_word_beyond_a_port_is_an_error() {
    let mut image = Image::scratch(SHAPE).unwrap();
    assert!(image.read_word(1, 5 * 512 - 1).is_ok());
    assert!(image.read_word(0, 5 * 512).is_err() && image.read_word(2, 0).is_err());
}
