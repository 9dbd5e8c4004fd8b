//! The two backends, side by side on the same seeded input.

use rand_chacha::ChaCha8Rng;
use rand_core::{Rng, SeedableRng};

use super::{aws_lc, portable};
use crate::{AeadAlg, Curve, HashAlg, KeyType, Secret};

fn random(rng: &mut ChaCha8Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

#[test]
fn ciphers_agree() {
    let rng = &mut ChaCha8Rng::seed_from_u64(1);
    for alg in AeadAlg::ALL {
        for len in [0, 1, 15, 16, 17, 63, 64, 255, 256, 257, 1024, 4099] {
            let (key, nonce) = (random(rng, alg.key_len()), random(rng, alg.nonce_len()));
            let (aad, plain) = (random(rng, len % 41), random(rng, len));
            let fast = aws_lc::Cipher::new(alg, &key).unwrap();
            let pure = portable::Cipher::new(alg, &key).unwrap();

            let (mut by_fast, mut by_pure) = (plain.clone(), plain.clone());
            let tag = fast.seal(&nonce, &aad, &mut by_fast).unwrap();
            assert_eq!(
                pure.seal(&nonce, &aad, &mut by_pure).unwrap().as_ref(),
                tag.as_ref()
            );
            assert_eq!(by_fast, by_pure);

            fast.open(&nonce, &aad, None, tag.as_ref(), &mut by_pure)
                .unwrap();
            pure.open(&nonce, &aad, None, tag.as_ref(), &mut by_fast)
                .unwrap();
            assert_eq!((&by_fast, &by_pure), (&plain, &plain));
        }
    }
}

#[test]
fn macs_agree() {
    let rng = &mut ChaCha8Rng::seed_from_u64(4);
    for key_len in [0, 1, 32, 64, 65, 200] {
        let key = random(rng, key_len);
        let fast = aws_lc::Mac::native_sha256(&key);
        let pure = portable::Mac::new(HashAlg::Sha256, &key);
        for len in [0, 1, 55, 56, 64, 4099] {
            let text = random(rng, len);
            let (head, tail) = text.split_at(len / 3);
            let tag = fast.sign(&[head, &[], tail]);
            assert_eq!(tag.as_ref(), pure.sign(&[&text]).as_ref());
        }
    }
}

#[test]
fn key_agreement_takes_and_refuses_the_same_points() {
    let rng = &mut ChaCha8Rng::seed_from_u64(2);
    for curve in [Curve::X25519, Curve::P256, Curve::P384] {
        let len = curve.key_len();
        let secret = random(rng, len);
        let (fast, fast_point) = aws_lc::Agreement::new(curve, &secret).unwrap();
        let (pure, pure_point) = portable::Agreement::new(curve, &secret).unwrap();
        assert_eq!(fast_point, pure_point);

        // Half of all x-coordinates are on a NIST curve. All ones is above every prime here.
        let mut xs: Vec<_> = (0..40).map(|_| random(rng, len)).collect();
        xs.extend([vec![0; len], vec![0xff; len]]);
        let mut refused = 0;
        for x in &xs {
            let point = if curve == Curve::X25519 {
                x.clone()
            } else {
                [&[2], &x[..]].concat()
            };
            // The caller refuses an all-zero secret, whether or not the backend does.
            let usable = |shared: &Secret| shared.expose().iter().any(|byte| *byte != 0);
            let shared = fast.agree(&point).filter(usable);
            assert_eq!(
                shared,
                pure.agree(&point).filter(usable),
                "{curve:?} {x:02x?}"
            );
            refused += usize::from(shared.is_none());
        }
        assert!((1..xs.len()).contains(&refused));
    }
}

#[test]
fn signatures_are_the_same_and_so_are_the_verdicts_on_damaged_ones() {
    let rng = &mut ChaCha8Rng::seed_from_u64(3);
    let cases = [
        (KeyType::P256, HashAlg::Sha256),
        (KeyType::P384, HashAlg::Sha384),
        (KeyType::Ed25519, HashAlg::Sha512),
    ];
    for (key_type, hash) in cases {
        for round in 0..8 {
            let (secret, message) = (random(rng, key_type.secret_len()), random(rng, round * 50));
            let (fast, point) = aws_lc::Signer::new(key_type, &secret).unwrap();
            let (pure, pure_point) = portable::Signer::new(key_type, &secret).unwrap();
            let good = fast.sign(&message).unwrap();
            assert_eq!(
                (&point, &good),
                (&pure_point, &pure.sign(&message).unwrap())
            );

            let fast = aws_lc::Verifier::new(key_type, &point).unwrap();
            let pure = portable::Verifier::new(key_type, &point).unwrap();
            let verdicts = |signature: &[u8]| {
                [
                    fast.verify(hash, &message, signature),
                    pure.verify(hash, &message, signature),
                ]
            };
            assert_eq!(verdicts(&good), [Some(()); 2]);
            let mut flipped = good.clone();
            flipped[rng.next_u32() as usize % good.len()] ^= 1 << round;
            for bad in [
                flipped,
                vec![0; good.len()],
                vec![0xff; good.len()],
                good[1..].to_vec(),
            ] {
                assert_eq!(verdicts(&bad), [None; 2], "{key_type} {bad:02x?}");
            }
        }
    }
}

#[test]
fn ml_kem_gives_the_same_secrets_also_for_damaged_ciphertexts() {
    let rng = &mut ChaCha8Rng::seed_from_u64(5);
    for _ in 0..8 {
        let seed = random(rng, 64);
        let (fast, public) = aws_lc::Decapsulator::new(&seed).unwrap();
        let (pure, _) = portable::Decapsulator::new(&seed).unwrap();
        let secrets =
            |ciphertext: &[u8]| (fast.decapsulate(ciphertext), pure.decapsulate(ciphertext));

        let (mut ciphertext, shared) = portable::encapsulate(&public, &random(rng, 32)).unwrap();
        assert_eq!(
            secrets(&ciphertext),
            (Some(shared.clone()), Some(shared.clone()))
        );
        let position = rng.next_u32() as usize % ciphertext.len();
        ciphertext[position] ^= 1;
        let (by_fast, by_pure) = secrets(&ciphertext);
        assert_eq!(by_fast, by_pure);
        assert_ne!(by_fast.unwrap(), shared);
    }
}
