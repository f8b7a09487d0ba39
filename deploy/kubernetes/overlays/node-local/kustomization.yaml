# One agent on each node labelled paracal-data=true, beside that node's own data.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
patches:
  - target: {kind: Deployment, name: paracal-agent}
    options: {allowKindChange: true}
    patch: |-
      - {op: replace, path: /kind, value: DaemonSet}
      - {op: remove, path: /spec/replicas}
      - op: add
        path: /spec/template/spec/nodeSelector
        value: {paracal-data: "true"}
      - {op: test, path: /spec/template/spec/volumes/0/name, value: data}
      - op: replace
        path: /spec/template/spec/volumes/0
        value:
          name: data
          hostPath: {path: /srv/paracal, type: Directory}
  # An agent that is down stays in DNS, so that jobs name it and do not lose its band silently.
  - target: {kind: Service, name: paracal-agents}
    patch: |-
      - {op: add, path: /spec/publishNotReadyAddresses, value: true}
  - patch: |-
      $patch: delete
      apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: paracal-data
