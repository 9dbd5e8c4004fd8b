//! What RFC 9173 allows and COSE does not need.

use bp_safe_crypto::{Error, open_gcm, unwrap_key};

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text).unwrap()
}

/// RFC 3394 sections 4.1 and 4.6.
#[test]
fn keys_unwrap_as_in_rfc_3394_and_only_unchanged() {
    let kek: Vec<u8> = (0..32).collect();
    let key = bytes("00112233445566778899aabbccddeeff000102030405060708090a0b0c0d0e0f");
    let long = "28c9f404c4b810f4cbccb35cfb87f8263f5786e2d80ed326cbc7f0e71a99f43bfb988b9b7a02dd21";
    for (len, wrapped) in [
        (16, "1fa68b0a8112b447aef34bd8fb5a7b829d3e862371d2cfe5"),
        (32, long),
    ] {
        let (kek, wrapped) = (&kek[..len], bytes(wrapped));
        assert_eq!(unwrap_key(kek, &wrapped).unwrap().expose(), &key[..len]);
        for at in 0..wrapped.len() {
            let mut changed = wrapped.clone();
            changed[at] ^= 1;
            assert_eq!(unwrap_key(kek, &changed), Err(Error::BadTag));
            assert_eq!(unwrap_key(kek, &wrapped[..at]), Err(Error::BadTag));
        }
    }
    assert!(matches!(
        unwrap_key(&[0; 48], &bytes(long)),
        Err(Error::Length { .. })
    ));
}

/// The ciphertexts and tags are OpenSSL's.
#[test]
fn gcm_opens_with_each_length_of_iv() {
    let answers = [
        ("584bd5dc", "e24dedb48e4149845bdaadd9c71e26a0"),
        ("446e8dcf", "f47d77d9dd64acdfa4e4ff7e27eb30f9"),
        ("394d9590", "bef6f9945259f85b80fefdbf3ca50186"),
        ("da7af03a", "231667986e37a1e87e74f7b7e29d8974"),
        ("27816817", "5cedc93f71c08093cd25000c26385cca"),
        ("c1d9ca9e", "d74978ddf89551bdf98b580675573df5"),
        ("9182b1e6", "a3e9f6928aca293dd3c4c9ca190c9946"),
        ("a1c26755", "e34be4201689187a774caf36fd03d175"),
        ("9dc56303", "0cd8df64f7c015cfb4fb3b529d573ad6"),
        ("5ad3244c", "306d990333f05c5e0b9710fadf77806d"),
        ("a97a3bc3", "132982d1a2b3ede6e9673212fac1ce45"),
        ("fa1f7027", "660d782d782a6d9b4fc86ab1e702f20b"),
        ("da63f60b", "db3427f816ed4cb563734db9a7562f45"),
        ("73b3b13d", "665b9f0a9473a6bff00e973d3eca2806"),
        ("afa3aa99", "22a90312fe6595648784780bb7b7d5ba"),
        ("4cc7dc69", "d5ca9c6eb8b336d8059bbd7bcae658b5"),
        ("a2d765f1", "42d78bf2c87d908e9437d5eed3edaffa"),
        ("0453ef3e", "b7357064b1c17c12867075027520d254"),
    ];
    let sizes = [16, 32]
        .into_iter()
        .flat_map(|key| (8..=16).map(move |iv| (key, iv)));
    for ((key, iv), (text, tag)) in sizes.zip(answers) {
        let (key, iv, tag, mut opened) = (vec![1; key], vec![2; iv], bytes(tag), bytes(text));
        assert_eq!(
            open_gcm(&key, &iv, b"other", &mut opened, &tag),
            Err(Error::BadTag)
        );
        assert_eq!(opened, bytes(text));
        open_gcm(&key, &iv, b"header", &mut opened, &tag).unwrap();
        assert_eq!(opened, b"text");
    }
    for iv in [0, 7, 17] {
        let outcome = open_gcm(&[1; 16], &vec![2; iv], b"", &mut [], &[0; 16]);
        assert!(matches!(outcome, Err(Error::Length { .. })));
    }
}
