use std::convert::Infallible;

use bp_safe_crypto::rand_core::{TryCryptoRng, TryRng};
use bp_safe_crypto::{
    Curve, EphemeralKey, Error, IdentityKey, KeyType, PrivateKey, PublicKey, Secret,
};

use crate::answers::{AGREED, SIGNED, SIGNED_WITH, TEXT};
use crate::{counting, unhex};

const P256_ORDER: &str = "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551";
const P256_PRIME: &str = "ffffffff00000001000000000000000000000000ffffffffffffffffffffffff";

fn private_key(key_type: KeyType) -> PrivateKey {
    let len = if key_type == KeyType::P384 { 48 } else { 32 };
    PrivateKey::from_secret(key_type, &Secret::new(counting(1, len))).unwrap()
}

fn ephemeral_key(curve: Curve) -> EphemeralKey {
    EphemeralKey::from_secret(curve, &Secret::new(counting(64, curve.key_len()))).unwrap()
}

/// Fills each request with the next of its bytes, and goes on with the last.
struct Fills(Vec<u8>);

impl TryRng for Fills {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        panic!("keys are drawn as bytes")
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.try_next_u32().map(u64::from)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        out.fill(if self.0.len() > 1 {
            self.0.remove(0)
        } else {
            self.0[0]
        });
        Ok(())
    }
}

impl TryCryptoRng for Fills {}

#[test]
fn signatures_give_the_known_answers() {
    for (key_type, point, signature) in SIGNED {
        let key = private_key(key_type);
        let public = PublicKey::new(key_type, &unhex(point)).unwrap();
        assert_eq!(key.public_key(), &public);
        let signature = unhex(signature);
        assert_eq!(key.sign(TEXT).unwrap(), signature, "{key_type}");
        assert_eq!(key_type.signature_len(), Some(signature.len()));
        assert_eq!(public.verify(TEXT, &signature), Ok(()));
        assert_eq!(
            public.verify(&TEXT[1..], &signature),
            Err(Error::BadSignature)
        );
        assert_eq!(
            public.verify(TEXT, &signature[1..]),
            Err(Error::BadSignature)
        );
    }
}

#[test]
fn ecdsa_makes_and_accepts_both_high_and_low_s() {
    for key in [KeyType::P256, KeyType::P384].map(private_key) {
        let mut seen = [false; 2];
        for message in 0..12 {
            let signature = key.sign(&[message]).unwrap();
            seen[usize::from(signature[signature.len() / 2] >> 7)] = true;
            assert_eq!(key.public_key().verify(&[message], &signature), Ok(()));
        }
        assert_eq!(seen, [true; 2]);
    }
}

#[test]
fn ecdsa_verifies_with_any_hash() {
    for (key_type, hash, signature) in SIGNED_WITH {
        let public = private_key(key_type).public_key().clone();
        assert_eq!(
            public.verify_with(hash, TEXT, &unhex(signature)),
            Ok(()),
            "{key_type} {hash:?}"
        );
        assert_eq!(
            public.verify(TEXT, &unhex(signature)),
            Err(Error::BadSignature)
        );
    }
}

#[test]
fn key_agreement_gives_the_known_answers_from_both_sides() {
    for (curve, shared) in AGREED {
        let (fixed, ephemeral) = (private_key(curve.key_type()), ephemeral_key(curve));
        let shared = Ok(Secret::new(unhex(shared)));
        assert_eq!(fixed.agree(ephemeral.public()), shared);
        assert_eq!(ephemeral.agree_static(fixed.public_key()), shared);
    }
}

#[test]
fn small_order_x25519_points_are_refused() {
    let around_the_prime = ["ec", "ed", "ee"].map(|low| format!("{low}{}7f", "ff".repeat(30)));
    let others = [
        "00".repeat(32),
        format!("01{}", "00".repeat(31)),
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800".into(),
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157".into(),
    ];
    let key = ephemeral_key(Curve::X25519);
    let refused = Err(Error::InvalidPublicKey(KeyType::X25519));
    for point in around_the_prime.iter().chain(&others) {
        let mut point = unhex(point);
        assert_eq!(key.agree(&point), refused);
        // X25519 ignores the top bit.
        point[31] |= 0x80;
        assert_eq!(
            key.agree_static(&PublicKey::new(KeyType::X25519, &point).unwrap()),
            refused
        );
    }
}

#[test]
fn nist_points_must_be_on_the_curve() {
    for curve in [Curve::P256, Curve::P384] {
        let key = ephemeral_key(curve);
        let refused = Err(Error::InvalidPublicKey(curve.key_type()));
        // Neither curve has a point with x = 1.
        let one = [vec![0; curve.key_len() - 1], vec![1]].concat();
        assert_eq!(key.agree(&one), refused);
        assert_eq!(key.agree(&vec![0xff; curve.key_len()]), refused);
        assert!(matches!(
            key.agree(&key.public()[1..]),
            Err(Error::Length { .. })
        ));
    }
    // P-256 has a point with x = 0, which must not be reachable as x = p.
    let key = ephemeral_key(Curve::P256);
    assert!(key.agree(&[0; 32]).is_ok());
    assert!(key.agree(&unhex(P256_PRIME)).is_err());
}

#[test]
fn sec1_points_have_one_stored_form() {
    for (key_type, point, _) in &SIGNED[..2] {
        let point = unhex(point);
        let (x, parity) = (&point[1..=point.len() / 2], point[point.len() - 1] & 1);
        let compressed = [&[2 + parity], x].concat();
        assert_eq!(
            PublicKey::new(*key_type, &compressed).unwrap().as_bytes(),
            point
        );

        let hybrid = [&[6 + parity], &point[1..]].concat();
        let mut off_curve = point.clone();
        off_curve[point.len() - 1] ^= 1;
        for bad in [
            vec![],
            vec![0],
            x.to_vec(),
            [&[5], x].concat(),
            hybrid,
            off_curve,
        ] {
            assert_eq!(
                PublicKey::new(*key_type, &bad),
                Err(Error::InvalidPublicKey(*key_type))
            );
        }
    }
}

#[test]
fn weak_and_non_canonical_ed25519_keys_are_refused() {
    let identity = format!("01{}", "00".repeat(31));
    // y = 3 is on the curve, and this is p + 3.
    let unreduced = format!("f0{}7f", "ff".repeat(30));
    assert!(PublicKey::new(KeyType::Ed25519, &unhex(&format!("03{}", "00".repeat(31)))).is_ok());
    for key in [identity, unreduced, "00".repeat(32), "03".into()] {
        assert_eq!(
            PublicKey::new(KeyType::Ed25519, &unhex(&key)),
            Err(Error::InvalidPublicKey(KeyType::Ed25519))
        );
    }
}

#[test]
fn scalars_must_be_in_range() {
    for scalar in [vec![0; 32], unhex(P256_ORDER), vec![0xff; 32]] {
        let error = PrivateKey::from_secret(KeyType::P256, &Secret::new(scalar)).unwrap_err();
        assert_eq!(error, Error::InvalidPrivateKey(KeyType::P256));
    }
    let short = Secret::new(vec![1; 31]);
    assert!(matches!(
        EphemeralKey::from_secret(Curve::P256, &short),
        Err(Error::Length { .. })
    ));
}

#[test]
fn a_key_is_the_first_usable_draw() {
    let key = EphemeralKey::generate(Curve::X25519, &mut Fills(vec![0xff, 7])).unwrap();
    assert_eq!(key.secret().expose(), [0xff; 32]);
    let key = EphemeralKey::generate(Curve::P384, &mut Fills(vec![0xff, 0, 7, 8])).unwrap();
    assert_eq!(key.secret().expose(), [7; 48]);
    let error = PrivateKey::generate(KeyType::P256, &mut Fills(vec![0])).unwrap_err();
    assert_eq!(error, Error::BrokenRandomSource);
}

#[test]
fn a_key_does_only_what_its_type_can() {
    let (x25519, ed25519) = (private_key(KeyType::X25519), private_key(KeyType::Ed25519));
    assert_eq!(x25519.sign(TEXT), Err(Error::CannotSign(KeyType::X25519)));
    assert_eq!(
        x25519.public_key().verify(TEXT, &[0; 64]),
        Err(Error::CannotSign(KeyType::X25519))
    );
    assert_eq!(
        ed25519.agree(&[9; 32]),
        Err(Error::CannotAgree(KeyType::Ed25519))
    );
    let mixed = ephemeral_key(Curve::X25519).agree_static(ed25519.public_key());
    assert_eq!(mixed, Err(Error::CannotAgree(KeyType::Ed25519)));
}

#[test]
fn private_keys_do_not_print() {
    let key = private_key(KeyType::Ed25519);
    assert_eq!(
        format!("{key:?}"),
        format!(
            "PrivateKey {{ public: PublicKey(Ed25519 {}), .. }}",
            SIGNED[2].1
        )
    );
    assert_eq!(
        format!("{:?}", ephemeral_key(Curve::P256)),
        "EphemeralKey { curve: P256, .. }"
    );
}

#[test]
fn hedged_signatures_verify_and_vary_only_where_the_backend_has_randomness() {
    for key_type in [KeyType::P256, KeyType::P384, KeyType::Ed25519] {
        let key = private_key(key_type).hedged();
        let (first, second) = (key.sign(TEXT).unwrap(), key.sign(TEXT).unwrap());
        key.public_key().verify(TEXT, &first).unwrap();
        let varies = cfg!(feature = "aws-lc") && key_type != KeyType::Ed25519;
        assert_eq!(first != second, varies, "{key_type}");
    }
}
