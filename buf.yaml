version: v2
modules:
  - path: protos
lint:
  use:
    - STANDARD
    - COMMENT_SERVICE
    - COMMENT_RPC
    - COMMENT_MESSAGE
    - COMMENT_ENUM
    - COMMENT_FIELD
  ignore_only:
    IMPORT_NO_PUBLIC: [protos/halolith/v1/tiling.proto]
breaking:
  use:
    - PACKAGE
