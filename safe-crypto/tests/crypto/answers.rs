//! Known answers, computed with OpenSSL through Python's `cryptography` 48.
//!
//! Keys count up from 1, nonces and the peer's keys from 64, and the text is [`TEXT`].

use bp_safe_crypto::{AeadAlg, Curve, HashAlg, KeyType};

pub(crate) const TEXT: &[u8] = b"telemetry frame 0001";

/// Ciphertext and tag, with "header" as additional data.
pub(crate) const SEALED: [(AeadAlg, &str); 5] = [
    (
        AeadAlg::A128Gcm,
        "8189368a49f124ee1a3a01082c4769537805aef885e3365a1c37e81889c2e60b3370ec75",
    ),
    (
        AeadAlg::A256Gcm,
        "aef1b014022a78ecc5bd04d7751b7d23884901619b422a69a26d63cd0b3fce7b9f2ad94f",
    ),
    (
        AeadAlg::ChaCha20Poly1305,
        "b3b809d7053c67f8bea2ca18a1a89b3a2741f1b2652532cc1bc13236359f75c78614c2e0",
    ),
    (
        AeadAlg::AesCcm16_64_128,
        "1189fce0363f7341d18df74808995b1093750e55dbed78ce99cdd4dc",
    ),
    (
        AeadAlg::AesCcm16_128_128,
        "1189fce0363f7341d18df74808995b1093750e5565226c312d913947052091d3631feb03",
    ),
];

/// The digest, the HMAC under a 32-byte key, and 70 bytes of HKDF with "salt" and "info".
pub(crate) const HASHED: [(HashAlg, &str, &str, &str); 3] = [
    (
        HashAlg::Sha256,
        "5226ecfd62edd3a84ad6bcef81bb3b074b158d2264c32933bc71dfb89e133af2",
        "c2cff0af9a0106588a6c1ba2ed338fe502a840e83f0e09a10e31dfeac10339ac",
        "e310e14464717b046c90944a78a8bbbeb5e93c74306232688b6fc40e2c265954253a0e201d43e7df3c599912864fefa16e0c1938d56eb3f05b7e358bc2389b05d7fa647d4b37",
    ),
    (
        HashAlg::Sha384,
        "87d214bbb816e787482dedb82fba70d70e6ffdcdf27bbdda8c463032b9bdc1fe0aade3ff6ef801885fa3acef785396d0",
        "69527d52adadfbc47b084a53fc7ed86bf53e6000d1444c52966e455b5d962b48390ed9889b4e02ec543f7940adddb6be",
        "c599e1f755f5f40f1e3327b2aa54bd9a2f3d80d014fb4f670a1d9692ce054ed1b940c82c154cf01cfa67980f303d0ea3f82b72c1dc5014ec91adaede098857ac95a121dfc458",
    ),
    (
        HashAlg::Sha512,
        "7737f10fb0d8c2775bda906df24213fbf4675e5b180ce432b48c3bab2cb3158530cba7ab409a3607aa85e8dd37053d37491daaff37765cb6d4d9ea268074ac7c",
        "8dae3a64485bb88f8fd0038b41793e87818e5df631aaed211803b11d3eb99ddde58db5f760a53f863470b902c75813d66fe5e1b6441c20151c7ab097cd050513",
        "6514a69ca3a0db805fc5ed43b16b14903ff7b3c310154ddd405b7cd3a53c632dcd58a35a9f9e32575c58bab0c7336c746f18c614d5447bd60ea3f6f11ba365a8ba55670dbe0c",
    ),
];

/// The public key and the deterministic signature.
pub(crate) const SIGNED: [(KeyType, &str, &str); 3] = [
    (
        KeyType::P256,
        "04515c3d6eb9e396b904d3feca7f54fdcd0cc1e997bf375dca515ad0a6c3b4035f4536be3a50f318fbf9a5475902a221502bef0d57e08c53b2cc0a56f17d9f9354",
        "a038a4ac172f183afb5e76a2b8098aca1e27994aae426bd2063076a4483d8141113788684707a1ac7df7fd6d44ca5d61c559129aaccb8067052512d4b4cdf8bf",
    ),
    (
        KeyType::P384,
        "04c76f2283dda95cd49b0ed9e733d2904474e37216f124e13d2c9ab4cf01021c49ad9cabb3d0b97499aef2f0ab313fa02826bc1f83451b5c8962a75caff73588d4400a6296436154fb343c393e91048a6c7bcbadc83cd8a5f26feae883156f92a1",
        "70db70840239660727012fbb4f6380ec4f00eeb1515d58c4db399d463f7c110a100a36a37aaafc5c57a062d669bd90ff5bf18195ac533c3dc0ef70e77fa442cefc752eedbdd1bd6d62476e1a0ae074cae1b93fb9236bc1549743452598091d96",
    ),
    (
        KeyType::Ed25519,
        "79b5562e8fe654f94078b112e8a98ba7901f853ae695bed7e0e3910bad049664",
        "364e160937f8af1985b9bb49007ed88d5d8eeed4f76f6e45bdf4c77fb33bb11a6e02e7cad42be99dcd147632da6ef14c9b7616042bda7b85a2e68afd45b5410b",
    ),
];

/// ECDSA signatures with another hash than the curve's own.
pub(crate) const SIGNED_WITH: [(KeyType, HashAlg, &str); 4] = [
    (
        KeyType::P256,
        HashAlg::Sha384,
        "d9c5d510320efe8c3e3c6354e604a2baf2922f0c1b210554ab3c7da7efd904b99105fb7377e41cb474812f5806c87ecf8dde16ec1cff65329576447cc92075c7",
    ),
    (
        KeyType::P256,
        HashAlg::Sha512,
        "03d6f9de29f2675c70771cf04cb50b1218cf23c353e364206ef45695ddf44aa7b0faa1eddea88a65ae86457dd9649b38cbf826725e56a75cf80ce0c0fa141e61",
    ),
    (
        KeyType::P384,
        HashAlg::Sha256,
        "82603d4ca6463c5276eb69ec29f7befc259789e9074c8e5550bdcb3ae6f4e8bfb852ef5ab8fb01270275ef12e1ccef9e76a302b0ec08926b95f54bfdb9d25346ae8c4d531ce74609977cac1610b19e78624103ad73eddbf30b333a9837a18a3c",
    ),
    (
        KeyType::P384,
        HashAlg::Sha512,
        "4c3b0220a554edcd8cb4d4869b3639685487b1f84acfa02c2e34b548a4938c398987818e60253f41551ab6a72fd85656c64cdcab22ec2ebe24a7dc2133df98a340c143527b616ac086c656f2a280ad09b110630fe31ae32229aef608ae666902",
    ),
];

/// Shared secrets.
pub(crate) const AGREED: [(Curve, &str); 3] = [
    (
        Curve::P256,
        "ec559d31e54c6c292383fef21cd1747c331ffc66548e52b56d3588d06c992682",
    ),
    (
        Curve::P384,
        "d278922c138f3541e24e81a4a1ba00b99733b286a290532a2bee9b9bc066549bf57af9350203250ed2bff98029bfe206",
    ),
    (
        Curve::X25519,
        "ae4440cc8d7faddb2894172b78e3d745cafa0098bcc10d7ee0fda08fa85a9a2e",
    ),
];
