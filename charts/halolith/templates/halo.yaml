{{- include "halolith.server" (dict
  "root" $ "role" "halo" "component" "halo"
  "image" (include "halolith.image" (list $ "halo"))
  "spec" .Values.halo
  "service" (dict "type" "ClusterIP")
) }}
