# Set the repository variable BENCHMARK_RUNNER to the label of an idle machine, and let Pages deploy
# from GitHub Actions. Shared runners differ from run to run, so their times make no history.
name: Benchmarks

on:
  push:
    branches: [main]
  workflow_dispatch:

permissions:
  contents: read

# One run at a time. A run takes up every commit since the last one that has results.
concurrency: benchmarks

jobs:
  measure:
    if: vars.BENCHMARK_RUNNER != '' && github.ref == 'refs/heads/main'
    runs-on: ${{ vars.BENCHMARK_RUNNER }}
    timeout-minutes: 1440
    permissions:
      contents: write
    env:
      GIT_AUTHOR_NAME: github-actions[bot]
      GIT_AUTHOR_EMAIL: github-actions[bot]@users.noreply.github.com
      GIT_COMMITTER_NAME: github-actions[bot]
      GIT_COMMITTER_EMAIL: github-actions[bot]@users.noreply.github.com
    outputs:
      kept: ${{ steps.keep.outcome }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Fetch the earlier results
        run: |
          git worktree prune
          if git rev-parse --verify --quiet origin/benchmark-results; then
            git worktree add --detach .asv/results origin/benchmark-results
          else
            empty=$(git commit-tree -m "Start the results" "$(git mktree </dev/null)")
            git worktree add --detach .asv/results "$empty"
          fi
      - name: Benchmark the new commits
        run: KRPTT_SINCE=$(cat .asv/results/last-commit 2>/dev/null || true) asv_bench/dashboard
        env:
          KRPTT_REPOSITORY: ${{ github.server_url }}/${{ github.repository }}
      - name: Keep the results, also if a benchmark has failed
        if: ${{ !cancelled() && hashFiles('.asv/html/index.json') != '' }}
        id: keep
        working-directory: .asv/results
        run: |
          echo "$GITHUB_SHA" >last-commit
          git add --all
          git commit --allow-empty -m "Add the results of $GITHUB_SHA"
          git push origin HEAD:refs/heads/benchmark-results
      - uses: actions/upload-pages-artifact@v3
        if: ${{ !cancelled() && steps.keep.outcome == 'success' }}
        with:
          path: .asv/html

  publish:
    needs: measure
    if: ${{ !cancelled() && needs.measure.outputs.kept == 'success' }}
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v4
