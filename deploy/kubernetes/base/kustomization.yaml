# A center, and agents that share one volume. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - center.yaml
  - agents.yaml
  - network-policy.yaml
images:
  - name: paracal
    newName: localhost/paracal
    newTag: latest
