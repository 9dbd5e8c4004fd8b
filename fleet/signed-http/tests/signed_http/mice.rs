//! The examples of draft-thomson-http-mice-02 and -03, and damage to an encoding.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bp_safe_signed_http::Error;
use bp_safe_signed_http::mice::{decode, encode};

const TEXT: &[u8] = b"When I grow up, I want to be a watermelon";

#[test]
fn the_drafts_example_of_one_record() {
    let (encoded, proof) = encode(TEXT, 0x29.try_into().unwrap());
    assert_eq!(encoded, [&0x29u64.to_be_bytes(), TEXT].concat());
    let in_02 = "dcRDgR2GM35DluAV13PzgnG6-pvQwPywfFvAu1UeFrs";
    let in_03 = "dcRDgR2GM35DluAV13PzgnG6+pvQwPywfFvAu1UeFrs=";
    assert_eq!(URL_SAFE_NO_PAD.encode(proof), in_02);
    assert_eq!(STANDARD.encode(proof), in_03);
    assert_eq!(decode(&encoded, &proof).unwrap(), TEXT);
}

#[test]
fn the_drafts_example_of_three_records() {
    let bytes = |text| URL_SAFE_NO_PAD.decode(text).unwrap();
    let printed = [
        &16u64.to_be_bytes()[..],
        b"When I grow up, ",
        &bytes("OElbplJlPK-Rv6JNK6p5_515IaoPoZo-2elWL7OQ60A"),
        b"I want to be a w",
        &bytes("iPMpmgExHPrbEX3_RvwP4d16fWlK4l--p75PUu_KyN0"),
        b"atermelon",
    ];
    let (encoded, proof) = encode(TEXT, 16.try_into().unwrap());
    assert_eq!((encoded.len(), &encoded), (113, &printed.concat()));
    let in_03 = "IVa9shfs0nyKEhHqtB3WVNANJ2Njm5KjQLjRtnbkYJ4=";
    assert_eq!(STANDARD.encode(proof), in_03);
    assert_eq!(decode(&encoded, &proof).unwrap(), TEXT);
}

#[test]
fn an_empty_payload_is_encoded_as_nothing() {
    let (encoded, proof) = encode(b"", 16.try_into().unwrap());
    let in_03 = "bjQLnP+zepicpUTmu3gKLHiQHT+zNzh2hRGjBhevoB0=";
    assert_eq!((encoded.len(), STANDARD.encode(proof)), (0, in_03.into()));
    assert_eq!(decode(b"", &proof), Ok(Vec::new()));
    assert_eq!(decode(&16u64.to_be_bytes(), &proof), Err(Error::Truncated));
}

#[test]
fn every_cut_change_and_addition_is_refused() {
    for length in [17, 31, 32, 33, 41] {
        let (encoded, proof) = encode(&TEXT[..length], 16.try_into().unwrap());
        assert_eq!(decode(&encoded, &proof).unwrap(), &TEXT[..length]);
        for at in 0..encoded.len() {
            let mut changed = encoded.clone();
            changed[at] ^= 1;
            assert!(decode(&changed, &proof).is_err(), "{length} {at}");
            assert!(decode(&encoded[..at], &proof).is_err(), "{length} {at}");
        }
        assert!(decode(&[&encoded[..], &[0]].concat(), &proof).is_err());
    }
}
